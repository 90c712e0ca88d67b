import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { readUrlList } from '../../../src/cli/list/url-list.ts';

const A = 'http://a.test/café?x=1,2;3';
const B = 'https://b.test:8443/';

async function read(content, size = 65_536) {
  const bytes = Buffer.from(content);
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
  }
  const entries = [];
  for await (const batch of readUrlList(chunks())) entries.push(...batch);
  return entries.map((entry) => entry.url ?? `${entry.line}: ${entry.problem}`);
}

const utf16 = (text) => Buffer.from(text, 'utf16le');

describe.each([1, 65_536])('in chunks of %i bytes', (size) => {
  test.each(
    Object.entries({
      plain: `${A}\n${B}`,
      'a byte-order mark and CRLF': `\uFEFF${A}\r\n${B}\r\n`,
      'CR alone': `${A}\r${B}\r`,
      'UTF-16': utf16(`\uFEFF${A}\r\n${B}\r\n`),
      'UTF-16 big-endian': utf16(`\uFEFF${A}\n${B}`).swap16(),
      'UTF-16 with no mark': utf16(`${A}\n${B}`),
      'two files joined': `\uFEFFurl\n${A}\n\uFEFFurl\n${B}\n`,
      'blanks and comments': `# url, one per line\n\n  ${A}  # first\n \t\n# ${A}\n${B}\n\x1a`,
      'one column': `URL\n"${A}"\n${B}`,
      commas: `name,url\n"Smith, ""J""","${A}"\n5" disk,${B}`,
      'a title above the header': `Links, by "team\nExported today,\n,\n Url ,name\n"${A}",a\n,\n# note\n${B},b`,
      semicolons: `sep=;\n"id";"URL"\n1,5;"${A}"\n2;${B};;`,
      tabs: utf16(`\uFEFFid\turl\tnote\r\n\t"${A}"\t\r\n"2"\t${B}\tx\r\n`),
      'an empty first name': `\turl\n0\t${A}\n1\t${B}`,
      'a cell of several lines': `note,url\n"one\n\n# two","${A}"\nx,${B}`,
      'a column named #': `#,url\n#1,"${A}"\n#2,${B}`,
      'JSON Lines': `// exported\n{"id":1,"url":"${A}"}\n\n{"URL":" ${B} "}\n`,
      'JSON strings': `"${A}"\n"${B.replaceAll('/', '\\/')}"`,
    }),
  )('%s', async (_name, content) => {
    expect(await read(content, size)).toEqual([A, B]);
  });

  test('a line that is no URL is reported with its number, and the rest go on', async () => {
    const lines = ['oops', A, '', 'ftp://a.test/', 'a.test/page', '{"url":', '{"url":7}', `${B}\tname`, 'http://', B];
    expect(await read(lines.join('\r\n'), size)).toEqual([
      '1: not a URL',
      A,
      '4: only http and https are fetched',
      '5: it needs http:// or https:// in front',
      '6: not one JSON object',
      '7: no text under a "url" key',
      '8: more than one value',
      '9: not a URL',
      B,
    ]);
  });
});

test('a stray quote costs one row', async () => {
  expect(await read(`name,url\n"open,${B}\nx,${B}\n"y",${B}\n"open,${B}\nz,${B}`)).toEqual([
    '2: its quotes do not match',
    B,
    B,
    '5: its quotes do not match',
    B,
  ]);
});

test('a URL is never cut at an unquoted comma', async () => {
  expect(await read(`name,url\nx,${A}\ny,`)).toEqual([
    expect.stringMatching(/^2: more cells/),
    '3: the "url" cell is empty',
  ]);
});

test('a legacy code page matters only inside a URL', async () => {
  const list = Buffer.from(`name\turl\nRené\t${B}\nx\t${A}`, 'latin1');
  expect(await read(list)).toEqual([B, '3: not UTF-8; save the list as UTF-8']);
});

test('an overlong line is passed over', async () => {
  expect(await read(`${B}${'x'.repeat(3_000_000)}\n${B}`)).toEqual(['1: longer than 1 MiB', B]);
});

test('a file that cannot be a list is refused with the reason', async () => {
  await expect(read(`link,name\n${B},b`)).rejects.toThrow('line 1 has no column named "url", only: link, name');
  await expect(read(`[\n  "${B}"\n]`)).rejects.toThrow('JSON array');
  await expect(read(gzipSync(B))).rejects.toThrow('compressed');
  await expect(read('PK\x03\x04sheet')).rejects.toThrow('save it as CSV');
});
