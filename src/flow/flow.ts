import { callable, flag, label } from '../config/checks.ts';
import { ConfigError, invalid, show } from '../errors.ts';
import type { Task, TaskOptions } from '../task/task.ts';

/** One step of the flow that every task runs through. */
export interface Processor<O extends object = TaskOptions> {
  name: string;
  /** With true, `func` ends by calling `callback`. Default: false. */
  asyn?: boolean | 'true' | 'false';
  func(task: Task<O>, callback: (error?: unknown, result?: unknown) => void): unknown;
}

export interface Step {
  readonly name: string;
  readonly asyn: boolean;
  readonly processor: Processor;
}

/** The ordered processors. The list is replaced and never changed, so a task keeps the one it started with. */
export class Flow {
  steps: readonly Step[] = [];

  add(given: unknown, anchor?: string, side: 'before' | 'after' = 'after'): void {
    if (typeof given !== 'object' || given === null) throw invalid('A processor', '{ name, asyn, func }', given);
    const processor = given as Processor;
    const name = label(processor.name, "A processor's name");
    callable(processor.func, `func of processor ${show(name)}`);
    const asyn = flag(processor.asyn ?? false, `asyn of processor ${show(name)}`);
    if (side !== 'before' && side !== 'after') throw invalid('The position', '"before" or "after"', side);
    if (this.#indexOf(name) >= 0) throw new ConfigError(`There is already a processor named ${show(name)}`);
    let index = this.steps.length;
    if (anchor !== undefined) {
      index = this.#indexOf(anchor);
      if (index < 0) throw new ConfigError(`There is no processor named ${show(anchor)} to put ${show(name)} ${side}`);
      if (side === 'after') index++;
    }
    this.steps = this.steps.toSpliced(index, 0, { name, asyn, processor });
  }

  remove(name: string): boolean {
    const index = this.#indexOf(name);
    if (index >= 0) this.steps = this.steps.toSpliced(index, 1);
    return index >= 0;
  }

  #indexOf(name: string): number {
    return this.steps.findIndex((step) => step.name === name);
  }
}
