import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.{js,ts}'],
    testTimeout: 120_000,
    hookTimeout: 60_000,
    execArgv: ['--expose-gc'],
    // Most of the time goes on waiting for servers and child processes.
    maxWorkers: Math.max(3, availableParallelism() - 1),
  },
});
