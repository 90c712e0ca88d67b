import type { Engine } from '../engine/engine.ts';
import type { Ruling, Verdict } from '../flow/ruling.ts';
import type { NamedTasks } from '../named/named-tasks.ts';
import type { Entry } from '../task/entry.ts';
import { taskOf } from '../task/task.ts';
import { Once } from './once.ts';
import { readState, stateOn } from './state.ts';
import type { Modifier, State, Values } from './types.ts';

/** A manager's conditions and state, and what they mean for an attempt. */
export class Rulebook {
  readonly conditions = new Map<string, unknown>();
  readonly state: State;
  readonly #engine: Engine;
  readonly #named: () => NamedTasks;

  constructor(engine: Engine, named: () => NamedTasks) {
    this.#engine = engine;
    this.#named = named;
    this.state = stateOn(named, engine.settings.maxPayload);
  }

  async values(): Promise<Values> {
    return Object.fromEntries([...(await readState(this.#named())), ...this.conditions]);
  }

  rulingFor(entry: Entry): Ruling {
    const { condition, modifiers = [] } = entry.controls;
    const { state } = this;
    const task = taskOf(entry);
    // This attempt's: a retry gets another.
    const { signal } = task;
    // A workflow's later stages go on with what its first one decided.
    const first = task.stage === 0;
    const onces: Once[] = [];
    const told: Modifier[] = first ? [] : [...modifiers];
    let values: Values = {};
    let over = false;

    const decide = async (): Promise<Verdict> => {
      values = await this.#named().insist(() => this.values(), signal);
      signal.throwIfAborted();
      if (first && condition && !(await condition(values))) {
        return {
          skip: `its condition is false${condition.name && condition.name !== 'condition' ? `: ${condition.name}` : ''}`,
        };
      }
      for (const [index, modifier] of first ? modifiers.entries() : []) {
        signal.throwIfAborted();
        const runs = await modifier.shouldTaskRun?.(task, values, state);
        if (task.skipReason !== undefined) return { skip: task.skipReason };
        if (runs === false) return { skip: `shouldTaskRun of modifier ${modifier.name ?? index} returned false` };
      }
      // Last, so that it holds nobody up for a task that is then skipped.
      for (const { once: conditions } of modifiers) {
        if (!conditions) continue;
        signal.throwIfAborted();
        const once = new Once(this.#engine, this.#named(), entry, conditions, values);
        const verdict = first ? await this.#named().insist(() => once.take(), signal) : 'mine';
        if (verdict === 'done') return { skip: `runOnce: it has already succeeded${once.subject}` };
        if (verdict === 'busy') return { wait: this.#engine.settings.pollInterval };
        // The grace may have run out while the store was asked, and then nobody else gives it back.
        if (over) await once.close(false);
        else onces.push(once);
      }
      return {};
    };

    const tell = async (): Promise<void> => {
      for (const modifier of modifiers) {
        signal.throwIfAborted();
        told.push(modifier);
        await modifier.taskWillRun?.(task, values, state);
      }
    };

    return {
      decide,
      before() {
        if (!first) return undefined;
        if (modifiers.some((modifier) => modifier.taskWillRun)) return tell();
        told.push(...modifiers);
        return undefined;
      },
      after: async (succeeded) => {
        const { error } = this.#engine.events;
        over = true;
        // A workflow keeps its turn while a later stage is retried. If it fails for good, the next task takes over.
        for (const once of succeeded || first ? onces : []) await once.close(succeeded).catch(error);
        for (const modifier of told) {
          try {
            await modifier.taskDidRun?.(task, values, state);
          } catch (thrown) {
            error(thrown);
          }
        }
      },
    };
  }
}
