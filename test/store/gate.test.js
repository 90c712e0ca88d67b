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

it.each([{ ratelimit: 3_600_000 }, { limits: [{ count: 1, per: 3_600_000 }] }])(
  'charges nothing under %o for a turn that ran out unused, once its holder says so',
  (limits) => {
    const record = {};
    const at = (now, holder, act) => {
      const gate = new Gate('c', record, limits, now, holder);
      const result = act(gate);
      gate.close();
      return result;
    };
    const admit = (gate) => gate.admit(1, -Infinity);
    expect(at(0, 'late', admit)).toBe(true);
    expect(at(5000, 'other', admit)).toBe(false);
    at(6000, 'late', (gate) => gate.report([]));
    expect(at(6000, 'other', admit)).toBe(true);
    at(9000, 'other', (gate) => gate.report([[6010, 1]]));
    expect(at(9000, 'late', admit)).toBe(false);
  },
);
