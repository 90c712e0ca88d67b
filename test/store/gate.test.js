import { expect, it } from 'vitest';
import { Gate } from '../../src/store/operations/gate.ts';

// Otherwise each start costs two transactions, and a busy database leaves much of the rate unused.
it('gives the next turn of several starts in the transaction that reports the last', () => {
  const gateAt = (now, record, holder) => new Gate('host', record, { ratelimit: 100 }, now, holder);
  const record = { turn: { holder: 'a', until: 1500, cost: 1 } };
  expect(gateAt(1001, record, 'b').admit(1, -Infinity)).toBe(false);
  gateAt(1001, record, 'a').report([[1000, 1]]);
  const gate = gateAt(1001, record, 'b');
  while (gate.admit(1, -Infinity));
  expect(gate.turn).toMatchObject({ from: 1100, starts: 5 });
});
