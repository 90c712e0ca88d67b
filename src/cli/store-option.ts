/** The store that a flag or TASKAGER_STORE names, else the config directory's. */
export function storeFrom(flag: string | undefined, configured: object): unknown {
  const given = flag ?? (process.env.TASKAGER_STORE || undefined);
  if (given !== undefined) return given;
  return Object.entries(configured).find(([name]) => name.toLowerCase() === 'store')?.[1] ?? undefined;
}
