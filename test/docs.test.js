// Runs the manual's examples against the built package, as a reader would after pasting them into a file.
import { execFile } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';

const root = fileURLToPath(new URL('..', import.meta.url));
const list = (folder, pattern) =>
  (existsSync(join(root, folder)) ? readdirSync(join(root, folder)) : [])
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));

const pages = [...list('.', /^README\.md$/), ...list('docs', /\.md$/)].map((path) => ({ path, ...readPage(path) }));
const blocks = pages.flatMap((page) => page.blocks);
let project;

/** Splits a page into its fenced blocks and the prose around them. */
function readPage(path) {
  const text = readFileSync(resolve(root, path), 'utf8');
  const blocks = [];
  const prose = text.replace(/^( *)(`{3,})(.*)\n([\s\S]*?)^ *\2`* *$/gm, (_, indent, _fence, info, code, offset) => {
    const place = `${path}:${text.slice(0, offset).split('\n').length}`;
    blocks.push({ place, info: info.trim(), code: code.replace(new RegExp(`^${indent}`, 'gm'), '') });
    return '';
  });
  return { blocks, prose };
}

/** The anchors that GitHub gives a page's headings. */
function anchors(path) {
  const seen = new Map();
  return [...readPage(path).prose.matchAll(/^#+ +(.*)$/gm)].map(([, heading]) => {
    const words = heading.replace(/\[(.*?)\]\(.*?\)/g, '$1').trim();
    const slug = words
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-');
    const repeats = seen.get(slug) ?? 0;
    seen.set(slug, repeats + 1);
    return repeats ? `${slug}-${repeats}` : slug;
  });
}

/** Preloaded into each example: ends it before it connects anywhere but loopback. */
function keepToLoopback(net) {
  const { connect } = net.Socket.prototype;
  net.Socket.prototype.connect = function (...args) {
    const [first, second] = args.flat();
    const host = typeof first === 'object' ? first.host : second;
    if (typeof host === 'string' && !/^(localhost|127(\.\d+){3}|::1)$/.test(host)) {
      console.error(`An example may only use loopback, not ${host}`);
      process.exit(1);
    }
    return connect.apply(this, args);
  };
}

function node(args, cwd) {
  return new Promise((done) => {
    const child = execFile(process.execPath, args, { cwd, timeout: 50_000, killSignal: 'SIGKILL' }, (error, out, err) =>
      done({ status: error?.killed ? 'did not end by itself' : child.exitCode, output: `${out}\n${err}` }),
    );
    child.stdin.end();
  });
}

const emptyFolder = () => mkdtempSync(join(project, 'app', 'example-'));
const isModule = (code) => /^import\b(?!\s*\(|.*= require\()/m.test(code);

async function expectToRun(file, cwd) {
  const { status, output } = await node(['--require', join(project, 'loopback.cjs'), file], cwd);
  expect(status, output).toBe(0);
  // In any order, since a callback is often written above the line that prints before it.
  const lines = output.split('\n').map((line) => line.trim());
  for (const [, text] of readFileSync(file, 'utf8').matchAll(/\/\/ prints: (.*)/g)) {
    expect(lines, output).toContain(text.trim());
    lines.splice(lines.indexOf(text.trim()), 1);
  }
}

beforeAll(() => {
  // An example finds taskager one folder up, and the packages that it is shown with one further.
  project = mkdtempSync(join(tmpdir(), 'taskager-docs-'));
  mkdirSync(join(project, 'app', 'node_modules'), { recursive: true });
  symlinkSync(root, join(project, 'app', 'node_modules', 'taskager'), 'junction');
  symlinkSync(join(root, 'node_modules'), join(project, 'node_modules'), 'junction');
  writeFileSync(join(project, 'loopback.cjs'), `(${keepToLoopback})(require('node:net'));`);
});

afterAll(() => rmSync(project, { recursive: true, force: true }));

describe('code', () => {
  test('is fenced so that it is either checked or marked as a fragment', () => {
    const scripts = blocks.filter(({ info }) => /^([cm]?[jt]s|javascript|typescript)\b/i.test(info));
    expect(scripts.filter(({ info }) => !/^[jt]s( fragment)?$/.test(info)).map(({ place }) => place)).toEqual([]);
  });

  for (const { place, code } of blocks.filter(({ info }) => info === 'js')) {
    test(`${place} runs`, async () => {
      const folder = emptyFolder();
      const file = join(folder, isModule(code) ? 'example.mjs' : 'example.cjs');
      writeFileSync(file, code);
      await expectToRun(file, folder);
    });
  }

  for (const { place, code } of blocks.filter(({ info }) => info === 'ts')) {
    test(`${place} type-checks`, async () => {
      const folder = emptyFolder();
      const file = isModule(code) ? 'example.mts' : 'example.cts';
      writeFileSync(join(folder, file), code);
      const flags = '--noEmit --strict --skipLibCheck --module nodenext --target es2023 --lib es2023 --types node';
      const tsc = join(root, 'node_modules/typescript/bin/tsc');
      const { status, output } = await node([tsc, ...flags.split(' '), file], folder);
      expect(status, output).toBe(0);
    });
  }

  for (const path of list('examples', /\.[cm]?js$/)) {
    test(`${path} runs`, () => expectToRun(join(root, path), emptyFolder()));
  }
});

test.each(pages)('the links in $path lead somewhere', ({ path, prose }) => {
  const broken = [...prose.replace(/`[^`\n]*`/g, '').matchAll(/\]\(([^)\s]+)[^)]*\)|^\[[^\]^]+\]: +(\S+)/gm)]
    .map(([, inline, reference]) => inline ?? reference)
    .filter((link) => !/^[a-z][a-z\d+.-]*:/i.test(link))
    .filter((link) => {
      const [file, anchor] = link.split('#').map(decodeURIComponent);
      const target = file ? join(root, dirname(path), file) : join(root, path);
      return !existsSync(target) || (anchor && target.endsWith('.md') && !anchors(target).includes(anchor));
    });
  expect(broken).toEqual([]);
});
