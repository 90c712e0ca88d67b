import { checkPriority } from '../config/settings.ts';
import { askListeners } from '../engine/admission.ts';
import { abortError, type Engine } from '../engine/engine.ts';
import { ConfigError } from '../errors.ts';
import { storableName } from '../store/json.ts';
import { cancelWith } from '../store/operations/actions.ts';
import { Signals } from '../task/signals.ts';
import { NamedEntry } from './info.ts';
import type { NamedTasks } from './named-tasks.ts';
import type { Producer } from './producer.ts';
import { type Draft, specOf } from './specs.ts';
import { type Linker, StoredDependencies } from './stored-dependencies.ts';

/** The way of a named task from `add()` to the store: past the `queue` listeners, with its dependencies and signal. */
export class Intake {
  readonly #engine: Engine;
  readonly #named: NamedTasks;
  readonly #producer: Producer;
  readonly #dependencies: StoredDependencies;
  readonly #signals = new Signals<number>((id, reason) => this.#cancelLater(id, reason));
  readonly #signalOf = new Map<number, AbortSignal>();
  /** How to refuse each task that a listener holds. */
  readonly #held = new Set<(error: unknown) => void>();

  constructor(engine: Engine, named: NamedTasks, producer: Producer) {
    this.#engine = engine;
    this.#named = named;
    this.#producer = producer;
    this.#dependencies = new StoredDependencies(engine.dependants.dependencies, named);
  }

  add(drafts: Draft[], transaction: unknown): Promise<string[]> {
    let resolve: (ids: Promise<string[]>) => void = () => {};
    const ids = new Promise<string[]>((settle) => {
      resolve = settle;
    });
    resolve(this.#add(drafts, this.#dependencies.declare(drafts, ids), transaction));
    return ids;
  }

  close(): Promise<void> {
    for (const refuse of this.#held) refuse(abortError('the manager was stopped'));
    for (const id of [...this.#signalOf.keys()]) this.unwatch(id);
    return this.#dependencies.abandon();
  }

  async #add(drafts: Draft[], linker: Promise<Linker> | undefined, transaction: unknown): Promise<string[]> {
    const { events, settings, idle } = this.#engine;
    // It is awaited below, unless something else fails first.
    linker?.catch(() => {});
    for (const { controls } of drafts) if (controls.signal?.aborted) throw abortError(controls.signal.reason);
    const shown = events.has('queue') || events.wants('taskQueued') ? drafts.map((draft) => this.#show(draft)) : [];
    if (events.has('queue')) await Promise.all(shown.map((entry, index) => this.#admit(entry, drafts[index] as Draft)));
    const specs = drafts.map((draft, index) => {
      try {
        return specOf(draft, settings.maxPayload);
      } catch (cause) {
        throw drafts.length > 1 ? new ConfigError(`In item ${index} of addMany(): ${(cause as Error).message}`) : cause;
      }
    });
    const { handlers } = this.#named.worker.holdings;
    if (drafts.some(({ name }) => handlers.has(name))) idle.busy();

    const inserted = await this.#producer.add(specs, linker && (await linker), transaction);
    return inserted.map(({ id, fresh }, index) => {
      const [signal, entry] = [drafts[index]?.controls.signal, shown[index]];
      if (fresh && signal && !this.#engine.stopped) this.#watch(id, signal);
      if (fresh && entry) {
        entry.id = String(id);
        entry.onCancel = () => this.#cancelLater(id, undefined);
        events.task('taskQueued', entry);
      }
      return String(id);
    });
  }

  #show({ name, payload, controls }: Draft): NamedEntry {
    const { settings } = this.#engine;
    const handler = this.#named.worker.holdings.handlers.get(name);
    const entry = new NamedEntry(this.#engine, payload, { ...handler?.controls, ...controls, name }, handler?.options);
    entry.channel = controls.channel ?? handler?.channel ?? (settings.options.channel as string);
    entry.priority = checkPriority(
      controls.priority ?? handler?.priority ?? settings.options.priority,
      settings.priorityrange,
    );
    return entry;
  }

  #admit(entry: NamedEntry, draft: Draft): Promise<void> {
    const { channel, priority } = entry;
    const { events, settings } = this.#engine;
    const asked = new Promise<void>((resolve, reject) => {
      this.#held.add(reject);
      askListeners(events, entry, settings.priorityrange, (error) => {
        this.#held.delete(reject);
        return error ? reject(error) : resolve();
      });
    });
    return asked.then(() => {
      if (entry.channel !== channel)
        draft.controls = { ...draft.controls, channel: storableName(entry.channel, 'channel') };
      if (entry.priority !== priority) draft.controls = { ...draft.controls, priority: entry.priority };
    });
  }

  #watch(id: number, signal: AbortSignal): void {
    if (signal.aborted) return this.#cancelLater(id, signal.reason);
    this.#signalOf.set(id, signal);
    this.#signals.add(signal, id);
  }

  unwatch(id: number): void {
    const signal = this.#signalOf.get(id);
    if (signal) this.#signals.remove(signal, id);
    this.#signalOf.delete(id);
  }

  #cancelLater(id: number, reason: unknown): void {
    this.unwatch(id);
    this.#named.actOn(cancelWith(abortError(reason)), id).catch(this.#engine.events.error);
  }
}
