import { ConfigError } from '../../errors.ts';
import type { Retry } from '../../task/retry.ts';
import type { Row } from '../contract.ts';
import { decode, type Failure } from '../json.ts';
import { bind, insert, type Spec } from './insert.ts';
import { type Ledger, ownFailure } from './ledger.ts';

export type Outcome =
  | { kind: 'completed' | 'skipped'; result: string | null }
  | { kind: 'failed' | 'cancelled'; failure: Failure }
  | { kind: 'retry'; failure: Failure | undefined; retry: Retry }
  | { kind: 'suspended'; children: Spec[]; context: string | null };

/** What a worker says of a task that it holds. Released without an outcome, the task is handed back. */
export interface Report {
  id: number;
  outcome: Outcome | undefined;
  /** Which run of the task it is about. A report is sent again after a commit that may have been lost. */
  run: string;
  release: boolean;
}

export const runOf = (row: Pick<Row, 'stage' | 'attempt' | 'refusals'>): string =>
  `${row.stage} ${row.attempt} ${row.refusals}`;

/** Writes a worker's reports, and returns the ids whose outcomes were accepted. Only the lease's holder is heard. */
export async function record(ledger: Ledger, reports: Report[], holder: string): Promise<Set<number>> {
  const plain = reports.flatMap(({ id, outcome, release }) =>
    release && outcome?.kind === 'completed' ? [{ id, result: outcome.result }] : [],
  );
  const accepted = new Set(plain.length > 0 ? await ledger.tx.complete(plain, holder) : []);
  if (accepted.size === reports.length) return accepted;

  const rest = reports.filter(({ id }) => !accepted.has(id));
  const rows = new Map((await ledger.load(rest.map(({ id }) => id))).map((row) => [row.id, row]));
  const parents: Parent[] = [];
  for (const { id, outcome, run, release } of rest) {
    const row = rows.get(id);
    if (row?.holder !== holder) continue;
    if (outcome && run === runOf(row) && isRecorded(row, outcome)) accepted.add(id);
    if (row.lease === null) continue;
    if (outcome && row.status === 'running' && run === runOf(row)) {
      accepted.add(id);
      apply(ledger, row, outcome);
      if (outcome.kind === 'suspended') parents.push({ row, children: outcome.children });
    }
    if (release) ledger.release(row);
  }
  if (parents.length > 0) await addChildren(ledger, parents);
  return accepted;
}

/** Whether an earlier commit, whose answer was lost, has ended the task this way. A lost lease can fail it too. */
function isRecorded(row: Row, outcome: Outcome): boolean {
  if (row.status !== outcome.kind || outcome.kind === 'suspended') return false;
  return !('failure' in outcome) || decode<Failure[]>(row.errors)?.at(-1)?.message === outcome.failure.message;
}

function apply(ledger: Ledger, row: Row, outcome: Outcome): void {
  switch (outcome.kind) {
    case 'completed':
    case 'skipped':
      ledger.set(row, { result: outcome.result });
      return ledger.finish(row, outcome.kind);
    case 'failed':
    case 'cancelled':
      return ledger.finish(row, outcome.kind, outcome.failure);
    case 'retry': {
      const { retry, failure } = outcome;
      if (failure) ledger.noteError(row, failure);
      if (failure) ledger.set(row, retry.usesAttempt ? { attempt: row.attempt + 1 } : { refusals: row.refusals + 1 });
      return ledger.set(row, { earliest: ledger.tx.now + Math.min(retry.wait, Number.MAX_SAFE_INTEGER) });
    }
    case 'suspended':
      return ledger.set(row, {
        stage: row.stage + 1,
        attempt: 1,
        refusals: 0,
        lost: 0,
        waits: 1,
        context: outcome.context,
      });
  }
}

interface Parent {
  row: Row;
  children: Spec[];
}

async function addChildren(ledger: Ledger, parents: Parent[]): Promise<void> {
  // What finished in this transaction must give up its key, and reach its waiters, before there are new links.
  await ledger.flush();
  await ledger.tx.deleteLinks(parents.map(({ row }) => row.id));
  const specs = parents.flatMap(({ row, children }) => children.map((child) => ({ ...child, parent: row.id })));
  const inserted = await insert(ledger, specs);
  let next = 0;
  const bindings = parents.map(({ row, children }) => {
    const needs = children.map(() => inserted[next++]?.id as number);
    if (needs.includes(row.id)) {
      ledger.finish(row, 'failed', ownFailure(new ConfigError('A child has the name and key of its own parent')));
    }
    return { waiter: row.id, needs };
  });
  await bind(ledger, bindings);
}
