import { expect, test } from 'vitest';
import { http, links } from '../../processors/index.ts';
import { managerWith, redirect, serve, text } from './site.js';

/** The page is reached by a redirect, and its own site's links come back as paths. */
async function read(html, { headers, settings, type = 'text/html' } = {}) {
  const site = await serve({ '/': redirect('/dir/page'), '/dir/page': text(html, type, headers) });
  const page = await managerWith([http(), links(settings)]).run({ url: site.url });
  return { ...page, links: page.links.map((link) => link.replace(site.url, '')) };
}

test.each([
  ['<a href=a><A HREF="../b?x#y"><a href=\'/c\'><a href="//h.test/d">', ['/dir/a', '/b?x', '/c', 'http://h.test/d']],
  ['<a href="a#1"><a href="a#2"><a href="./a"><a href="#top"><a href=""><a name=x>', ['/dir/a', '/dir/page']],
  ['<a href=" \n/a b\t "><a href="/é"><a href="\\c">', ['/a%20b', '/%C3%A9', '/c']],
  ['<a href="/?a=1&amp;b=2&copy=3"><a href="&#47;x&#35;y">', ['/?a=1&b=2&copy=3', '/x']],
  ['<a href="http://["><a href="mailto:a@h.test"><a href="javascript:f()"><a href="ftp://h.test"><a href=/a>', ['/a']],
  ['<a href=a><base target=_top><base href="/one/"><base href="/two/"><a href=b>', ['/one/a', '/one/b']],
  ['<base href="http://["><a href=a href=b>', ['/dir/a']],
  [
    '<area href=/a><frame src=/b><iframe src=/c></iframe><object data=/d><embed src=/e>',
    ['/a', '/b', '/c', '/d', '/e'],
  ],
  ['<noframes><a href=/a></noframes><iframe><a href=/b></iframe><noscript><a href=/c>', ['/a', '/b', '/c']],
  ['<link rel=next href=/a><link rel=stylesheet href=/b><link rel="shortcut icon" href=/c><img src=/d>', ['/a']],
  ['<meta http-equiv=Refresh content="0; URL=\'/a\'"><meta content="1;/b" http-equiv=refresh>', ['/a', '/b']],
  ['<meta http-equiv=refresh content=30>', []],
  ['<!-- <a href=/a> --><script>"<a href=/b>"</script><textarea><a href=/c></textarea><a href="/d"/>', ['/d']],
  ['</p>text that is passed over<b c="<a href=/a>"><!-- </p><a href=/b> --><A\nhref=/c>', ['/c']],
  ['</p>text that is passed over<script>"</p><a href=/a>"</script><abbr></abbr><a href="/b">', ['/b']],
  ['<a rel="ugc NoFollow" href=/a><a rel=noopener href=/b>', ['/b']],
  ['<a href=/a><meta name=ROBOTS content="noindex,nofollow">', []],
  ['<a href=/a><meta name=robots content=none>', []],
  ['<a href=/a><meta name=robots content="noindex, max-image-preview: none">', ['/a']],
])('%s', async (html, expected) => expect((await read(html)).links).toEqual(expected));

test.each([
  [{ 'x-robots-tag': 'max-snippet: 5, nofollow' }, []],
  [{ 'x-robots-tag': 'otherbot: nofollow' }, ['/a']],
  [{ refresh: '0;url=/b' }, ['/b', '/a']],
])('the header %j', async (headers, expected) =>
  expect((await read('<a href=/a>', { headers })).links).toEqual(expected),
);

test('nofollow can be disregarded', async () => {
  const page = await read('<meta name=robots content=nofollow><a rel=nofollow href=/a>', {
    settings: { nofollow: false },
  });
  expect(page.links).toEqual(['/a']);
});

test.each([
  ['<title>\n A &amp;\n <b> </title><title>second</title>', 'A & <b>'],
  ['<svg><title>icon</title></svg><svg/><TITLE>page</TITLE>', 'page'],
  ['<p>none', undefined],
])('the title of %j', async (html, title) => expect((await read(html)).title).toBe(title));

test('in XHTML a script can close itself', async () => {
  const page = await read('<title/>text<script src="s"/><a href="/a"/>', { type: 'application/xhtml+xml' });
  expect([page.links, page.title]).toEqual([['/a'], undefined]);
});

test('deep nesting is no trouble', async () => {
  expect((await read(`${'<div>'.repeat(200_000)}<a href=/a>${'<iframe>'.repeat(50_000)}`)).links).toEqual(['/a']);
});

test('other responses have no links, and other results are left alone', async () => {
  expect((await read('<a href=/a>', { type: 'text/plain' })).links).toEqual([]);
  expect(await managerWith([{ name: 'other', func: () => 'result' }, links()]).run({})).toBe('result');
});
