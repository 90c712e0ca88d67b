// Bundles the dashboard's pages, with their libraries, into two texts that build.js puts in the code.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'tsdown';

const libraries = ['preact', 'uplot'];

/** Resolves with the constants that src/dashboard/assets.ts declares, as source code. */
export async function buildUi(root) {
  const read = (...path) => readFileSync(join(root, ...path), 'utf8');
  const [{ chunks }] = await build({
    config: false,
    cwd: root,
    entry: 'src/dashboard/ui/main.tsx',
    tsconfig: 'src/dashboard/ui/tsconfig.json',
    format: 'iife',
    platform: 'browser',
    target: 'es2023',
    minify: true,
    dts: false,
    clean: false,
    write: false,
    logLevel: 'warn',
    deps: { onlyBundle: libraries },
    checks: { pluginTimings: false },
  });
  const licences = libraries.map((name) => `/*! ${name}\n${read('node_modules', name, 'LICENSE')}*/`);
  const folder = 'src/dashboard/ui/styles';
  const styles = readdirSync(join(root, folder))
    .sort()
    .map((file) => read(folder, file));
  return {
    DASHBOARD_SCRIPT: JSON.stringify([...licences, chunks[0].code].join('\n')),
    DASHBOARD_STYLE: JSON.stringify([read('node_modules/uplot/dist/uPlot.min.css'), ...styles].join('\n')),
  };
}
