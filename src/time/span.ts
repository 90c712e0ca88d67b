const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['m', 60_000],
  ['s', 1000],
] as const;

/** A duration in its two largest units, as in `1h 30m`. */
export function formatSpan(ms: number): string {
  if (ms < 1000) return `${Number(ms.toFixed(ms < 10 ? 1 : 0))}ms`;
  if (ms < 10_000) return `${Number((ms / 1000).toFixed(1))}s`;
  const whole = Math.round(ms / 1000) * 1000;
  const index = UNITS.findIndex(([, size]) => whole >= size);
  const [[unit, size], next] = [UNITS[index] ?? UNITS[3], UNITS[index + 1]];
  const rest = next ? Math.floor((whole % size) / next[1]) : 0;
  return `${Math.floor(whole / size)}${unit}${rest > 0 ? ` ${rest}${next?.[0]}` : ''}`;
}
