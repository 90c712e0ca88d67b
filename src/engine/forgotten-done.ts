import { warn } from './events.ts';

/** Slots, over all managers, whose callback has returned without `task.done()`. */
let held = 0;
let listening = false;

function warnIfHeld(): void {
  listening = false;
  if (held === 0) return;
  warn(`task.done() was not called for ${held} task(s). Each keeps its slot, so tasks behind them never start.`);
}

export function countHeldSlot(change: 1 | -1): void {
  held += change;
  if (listening || change < 0) return;
  listening = true;
  process.once('beforeExit', warnIfHeld);
}
