const MOST = 100;
const OTHER = '(other)';

/** The first values keep their own label for good, and all later ones share one, so series never churn. */
export class Labels {
  readonly #known = new Set<string>();

  of(value: string): string {
    if (this.#known.size < MOST) this.#known.add(value);
    return this.#known.has(value) ? value : OTHER;
  }
}
