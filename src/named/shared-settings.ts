import { isDeepStrictEqual } from 'node:util';
import type { ChannelChanges, Settings } from '../config/settings.ts';
import { isStorable } from '../store/json.ts';
import type { ChannelChange, SettingChanges } from '../store/operations/settings.ts';
import { type DefaultsRecord, fromStored, type SharedLimits, toStored } from '../store/records.ts';
import type { StoreClock } from './store-clock.ts';

/** Of what the user gave, the settings that hold over all workers. */
export function sharedLimits({ ratelimit, concurrency, limits }: ChannelChanges): SharedLimits | undefined {
  const given = Object.entries({ ratelimit, concurrency: concurrency && toStored(concurrency), limits });
  const defined = given.filter(([, value]) => value !== undefined);
  return defined.length > 0 ? Object.fromEntries(defined) : undefined;
}

/** The store's limits that differ from the local ones, if any do. */
export function outdated(local: ChannelChanges, shared: SharedLimits): ChannelChanges | undefined {
  const wanted = { ...shared, concurrency: shared.concurrency && fromStored(shared.concurrency) };
  const differ = Object.entries(wanted).filter(
    ([key, value]) => value !== undefined && !isDeepStrictEqual(value, local[key as keyof SharedLimits]),
  );
  return differ.length > 0 ? Object.fromEntries(differ) : undefined;
}

export function sharedDefaults({ given }: Settings): DefaultsRecord | undefined {
  const limits = sharedLimits(given);
  return given.expireAfter === undefined ? limits : { ...limits, expireAfter: toStored(given.expireAfter) };
}

/** Settings that the store has yet to hear of. Their times are local. */
export class PendingSettings implements SettingChanges {
  defaults: DefaultsRecord | undefined;
  readonly handlers: SettingChanges['handlers'] = new Map();
  readonly channels: SettingChanges['channels'] = new Map();

  get empty(): boolean {
    return !this.defaults && this.handlers.size + this.channels.size === 0;
  }

  /** Whether something was set for the channel, which makes what the store said of it stale. */
  concerns(name: string): boolean {
    return this.defaults !== undefined || Object.keys(this.channels.get(name) ?? {}).some((key) => key !== 'starts');
  }

  change(name: string, change: ChannelChange): void {
    // No stored task can be on such a channel.
    if (!isStorable(name)) return;
    const before = this.channels.get(name);
    const merged = { ...before, ...(change.reset && { settings: undefined, paused: undefined }), ...change };
    if (before?.settings && !change.reset) merged.settings = { ...before.settings, ...change.settings };
    if (before?.backoffUntil) merged.backoffUntil = Math.max(before.backoffUntil, change.backoffUntil ?? 0);
    this.channels.set(name, merged);
  }

  /** These changes, and then those that were made `later`. */
  followedBy(later: PendingSettings): this {
    if (later.defaults) this.defaults = { ...this.defaults, ...later.defaults };
    for (const [name, handler] of later.handlers) this.handlers.set(name, handler);
    for (const [name, change] of later.channels) this.change(name, change);
    return this;
  }

  onClock(clock: StoreClock): SettingChanges {
    const channels: SettingChanges['channels'] = new Map();
    for (const [name, change] of this.channels) {
      const stored = { ...change };
      if (change.backoffUntil) stored.backoffUntil = clock.stored(change.backoffUntil);
      if (change.starts) stored.starts = change.starts.map(([at, cost]) => [clock.stored(at), cost]);
      channels.set(name, stored);
    }
    return { defaults: this.defaults, handlers: this.handlers, channels };
  }
}
