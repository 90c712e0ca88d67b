import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const load = (path) => `require(${JSON.stringify(fileURLToPath(new URL(path, import.meta.url)))})`;
const launches = 10;

const launch = (program) => () => {
  const cwd = mkdtempSync(join(tmpdir(), 'taskager-bench-'));
  try {
    writeFileSync(join(cwd, 'main.cjs'), program);
    const start = performance.now();
    for (let count = 0; count < launches; count++) execFileSync(process.execPath, ['main.cjs'], { cwd });
    return { ms: (performance.now() - start) / launches };
  } finally {
    rmSync(cwd, { recursive: true });
  }
};

export default [
  {
    title: 'a process that loads the library, runs one task and exits',
    contenders: {
      taskager: launch(`new (${load('../../dist/index.cjs')})().run(async () => {});`),
      'empty process': launch(''),
      'fastq.promise': launch(`${load('../node_modules/fastq')}.promise(async () => {}, 1).push();`),
      Bottleneck: launch(`new (${load('../node_modules/bottleneck/light.js')})().schedule(async () => {});`),
    },
    targets: [
      {
        text: 'ms over an empty process',
        value: (figures) => figures('taskager').median - figures('empty process').median,
        atMost: 40,
      },
    ],
  },
];
