import type { UrlRecord } from '../visit.ts';

export class Counts {
  urls = 0;
  ok = 0;
  redirects = 0;
  clientErrors = 0;
  serverErrors = 0;
  failed = 0;
  skipped = 0;
  retries = 0;
  bytes = 0;

  add({ status, error, skipped, bytes = 0 }: UrlRecord): void {
    this.urls++;
    this.bytes += bytes;
    if (skipped) this.skipped++;
    else if (status === undefined || error !== undefined) this.failed++;
    else if (status >= 500) this.serverErrors++;
    else if (status >= 400) this.clientErrors++;
    else if (status >= 300) this.redirects++;
    else this.ok++;
  }
}

// A list may name millions of hosts. Those past this number count towards the total only.
const MAX_HOSTS = 10_000;

/** What has happened so far, in all and by host. */
export class Tally {
  readonly total = new Counts();
  readonly hosts = new Map<string, Counts>();
  readonly #began = performance.now();

  get seconds(): number {
    return (performance.now() - this.#began) / 1000;
  }

  add(host: string, record: UrlRecord): void {
    this.total.add(record);
    this.#of(host)?.add(record);
  }

  retried(host: string): void {
    this.total.retries++;
    const counts = this.#of(host);
    if (counts) counts.retries++;
  }

  #of(host: string): Counts | undefined {
    if (!this.hosts.has(host) && this.hosts.size < MAX_HOSTS) this.hosts.set(host, new Counts());
    return this.hosts.get(host);
  }
}
