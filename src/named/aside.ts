import type { Store } from '../store/contract.ts';
import type { Report } from '../store/operations/reports.ts';
import type { ClaimedEntry } from './claimed-entry.ts';

/** Fewer are not worth a transaction of their own. */
const WORTH_IT = 200;

/**
 * Takes out of a round the completions that its claim does not depend on, if there are many. A server can write
 * them on another core while it serves the claim.
 */
export function setAside(reports: Map<ClaimedEntry, Report>, progress: Map<number, number>): Map<ClaimedEntry, Report> {
  const aside = new Map<ClaimedEntry, Report>();
  if (reports.size < WORTH_IT) return aside;
  for (const [entry, report] of reports) {
    // Under a shared concurrency the claim counts leases, and must find these released.
    const unlimited = entry.line.share === Infinity && entry.handler.share === Infinity;
    const plain = report.release && report.outcome?.kind === 'completed' && !progress.has(report.id);
    if (unlimited && plain && !entry.wasAside && entry.parentId === undefined) aside.set(entry, report);
  }
  if (aside.size < WORTH_IT) aside.clear();
  for (const entry of aside.keys()) {
    entry.wasAside = true;
    reports.delete(entry);
  }
  return aside;
}

/** Returns the ids that were completed. The rest go into the next round, which also reports any outage. */
export async function completeAside(
  store: Store,
  aside: Map<ClaimedEntry, Report>,
  holder: string,
): Promise<Set<number>> {
  const results = [...aside.values()].map(({ id, outcome }) => ({
    id,
    result: outcome?.kind === 'completed' ? outcome.result : null,
  }));
  return new Set(await store.write((tx) => tx.complete(results, holder)).catch(() => []));
}
