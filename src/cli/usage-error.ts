/** The call itself is wrong, as opposed to a run that could not finish: the exit status is 2. */
export class UsageError extends Error {}
