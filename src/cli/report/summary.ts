import { formatBytes, formatCount, formatSeconds, formatTable, plural } from './format.ts';
import { Counts, type Tally } from './tally.ts';

const MAX_ROWS = 50;

function row(name: string, counts: Counts): string[] {
  const { urls, ok, redirects, clientErrors, serverErrors, failed, skipped, retries, bytes } = counts;
  const numbers = [urls, ok, redirects, clientErrors, serverErrors, failed, skipped, retries];
  return [name, ...numbers.map(formatCount), formatBytes(bytes)];
}

/** The closing report: the busiest hosts, and how the run ended. */
export function summary(tally: Tally, ending: string): string {
  const { total } = tally;
  const last = `${ending}: ${plural(total.urls, 'URL')} in ${formatSeconds(tally.seconds)}`;
  if (total.urls === 0) return last;

  const busiest = [...tally.hosts].sort(([a, x], [b, y]) => y.urls - x.urls || (a < b ? -1 : 1)).slice(0, MAX_ROWS);
  const others = new Counts();
  for (const key of Object.keys(others) as Exclude<keyof Counts, 'add'>[]) {
    others[key] = busiest.reduce((left, [, counts]) => left - counts[key], total[key]);
  }
  const rows = [['host', 'urls', '2xx', '3xx', '4xx', '5xx', 'failed', 'skipped', 'retries', 'size']];
  rows.push(...busiest.map(([host, counts]) => row(host, counts)));
  if (others.urls > 0) rows.push(row('other hosts', others));
  if (rows.length > 2) rows.push(row('total', total));
  return [...formatTable(rows), last].join('\n');
}
