import { relative } from 'node:path';

/** Names every test that did not run. With TASKAGER_NO_SKIPS set, as .ci/run does, one of them fails the run. */
export default class SkipReporter {
  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    if (skipped.length === 0) return;
    console.log('These tests were skipped:');
    for (const test of skipped) {
      const { note } = test.result();
      console.log(`  ${relative('.', test.module.moduleId)} > ${test.fullName}${note ? ` (${note})` : ''}`);
    }
    if (process.env.TASKAGER_NO_SKIPS) {
      console.error('TASKAGER_NO_SKIPS is set, so a skipped test is a failure.');
      process.exitCode = 1;
    }
  }
}
