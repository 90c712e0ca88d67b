/** Skip the task with this reason, ask again after this long, or with neither, run it. */
export interface Verdict {
  skip?: string;
  wait?: number;
}

/** What a task's condition and modifiers do around one attempt. */
export interface Ruling {
  decide(): Promise<Verdict>;
  /** Undefined where there is nothing to wait for. */
  before(): Promise<void> | undefined;
  /** Called once, whatever happened, unless the task goes on to another stage. It never rejects. */
  after(succeeded: boolean): Promise<void>;
}
