// Builds dist/. There is one copy of the code, in CommonJS, so `require` and `import` share every class.
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'tsdown';
import ts from 'typescript';
import { buildUi } from './build-ui.js';

const core = 'src/index.ts';
/** `name: source` becomes dist/name.cjs with its declarations. List each in package.json's exports too. */
const subpaths = {
  processors: 'processors/index.ts',
  rules: 'src/rules/index.ts',
  dashboard: 'src/dashboard/index.ts',
};
const commands = { cli: 'src/cli/main.ts' };

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const read = (file) => readFileSync(join(dist, file), 'utf8');
const write = (file, ...lines) => writeFileSync(join(dist, file), `${lines.join('\n')}\n`);

// The prefix keeps a chunk that is named after some index.ts from colliding with the generated entry points.
const chunkFileNames = 'chunk-[name].cjs';
const shared = {
  config: false,
  cwd: root,
  clean: false,
  hash: false,
  logLevel: 'warn',
  // An import that package.json does not declare would be copied into dist/. Refuse it.
  deps: { onlyBundle: [] },
  checks: { legacyCjs: false, pluginTimings: false },
  outExtensions: () => ({ js: '.cjs', dts: '.d.cts' }),
};

async function buildCode() {
  await build({
    ...shared,
    entry: { core, ...subpaths, ...commands },
    format: 'cjs',
    dts: false,
    cjsDefault: false,
    define: await buildUi(root),
    // Lets the other entries take what they share from core.cjs, so that the core stays one file.
    inputOptions: { preserveEntrySignatures: 'allow-extension' },
    outputOptions: { chunkFileNames, strict: true, minifyInternalExports: false },
  });
  for (const name of Object.keys(commands)) {
    write(`${name}.cjs`, '#!/usr/bin/env node', read(`${name}.cjs`).replace(/^#!.*\n/, ''));
    chmodSync(join(dist, `${name}.cjs`), 0o755);
  }
}

function buildDeclarations() {
  return build({
    ...shared,
    entry: { core, ...subpaths },
    format: 'esm',
    dts: { emitDtsOnly: true },
    outputOptions: { chunkFileNames },
  });
}

/** What src/index.ts exports. The bundles cannot say: one has extra exports, the other forgets `export type`. */
function publicNames() {
  const file = join(root, core);
  const program = ts.createProgram([file], { module: ts.ModuleKind.Preserve, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const module = checker.getSymbolAtLocation(program.getSourceFile(file));
  const values = checker.getTypeOfSymbol(module);
  return checker
    .getExportsOfModule(module)
    .filter(({ name }) => name !== 'default')
    .map(({ name }) => ({ name, isType: !checker.getPropertyOfType(values, name) }));
}

function writeEntryPoints(names) {
  const values = names.filter(({ isType }) => !isType).map(({ name }) => name);
  const list = `{ ${values.join(', ')} }`;
  write(
    'index.cjs',
    `'use strict';`,
    `const ${list} = require('./core.cjs');`,
    `module.exports = Object.assign(Manager, ${list});`,
    `Object.defineProperty(Manager, 'default', { value: Manager });`,
  );
  write('index.mjs', `import api from './index.cjs';`, `export const ${list} = api;`, 'export default api;');
}

function writeEntryDeclarations(names) {
  const list = (spell) => `{ ${names.map(({ name, isType }) => (isType ? 'type ' : '') + spell(name)).join(', ')} }`;
  // `export =` allows no other export, so the names go in a namespace merged with the class. That keeps their
  // generics, but only works in the file that declares the class.
  const home = declarationFiles().find((file) => /^declare class Manager\b/m.test(read(file)));
  if (!home) throw new Error(`${core} must export a class named Manager`);
  write(
    home,
    read(home),
    `import ${list((name) => `${name} as public${name}`)} from './core.cjs';`,
    `declare namespace Manager { export ${list((name) => `public${name} as ${name}`)}; }`,
  );
  write('index.d.cts', `import { Manager } from './core.cjs';`, 'export = Manager;');
  write(
    'index.d.mts',
    `export ${list((name) => name)} from './core.cjs';`,
    `export { Manager as default } from './core.cjs';`,
  );
}

function declarationFiles() {
  return readdirSync(dist).filter((file) => /\.d\.[cm]ts$/.test(file));
}

function findAny(file) {
  const source = ts.createSourceFile(file, read(file), ts.ScriptTarget.Latest);
  const problems = [];
  const visit = (node) => {
    if (node.kind === ts.SyntaxKind.AnyKeyword) {
      problems.push(`dist/${file}:${source.getLineAndCharacterOfPosition(node.end).line + 1} makes \`any\` public`);
    }
    ts.forEachChild(node, visit);
  };
  visit(source);
  return problems;
}

function findMissing() {
  const paths = (value) => (typeof value === 'string' ? [value] : Object.values(value).flatMap(paths));
  const modules = paths([manifest.main, manifest.exports]);
  const declarations = modules.map((path) => path.replace(/\.([cm])js$/, '.d.$1ts'));
  return [...new Set([...modules, ...declarations, ...paths([manifest.types, manifest.bin])])]
    .filter((path) => !existsSync(join(root, path)))
    .map((path) => `package.json promises ${path}, which was not built`);
}

rmSync(dist, { recursive: true, force: true });
await buildCode();
await buildDeclarations();
const names = publicNames();
writeEntryPoints(names);
writeEntryDeclarations(names);

const problems = [...findMissing(), ...declarationFiles().flatMap(findAny)];
for (const problem of problems) console.error(problem);
if (problems.length > 0) process.exitCode = 1;
