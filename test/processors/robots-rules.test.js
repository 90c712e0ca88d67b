import { expect, test } from 'vitest';
import { RobotsCache } from '../../processors/robots-cache.ts';
import { RobotsRules } from '../../processors/robots-rules.ts';

const allows = (file, path, agent = 'bot') => new RobotsRules(file).allows(new URL(`http://h.test${path}`), agent);

test.each([
  ['Disallow:', '/a', true],
  ['Disallow: /', '/robots.txt', true],
  ['Disallow: /a # why', '/ab', false],
  ['Disallow: /a', '/A', true],
  ['Allow: /a\nDisallow: /a/b', '/a/b', false],
  ['Disallow: /a\nAllow: /a', '/a', true],
  ['Disallow: /*.gif$', '/a/b.gif', false],
  ['Disallow: /*.gif$', '/b.gif?x', true],
  ['Disallow: /ツ', '/%e3%83%84', false],
  ['Disallow: /%62%61%7A', '/baz', false],
  ['Disallow: /baz', '/%62az', false],
  ['Disallow: /a%2Fb', '/a/b', true],
  ['Disallow: /a-%2A', '/a-*', false],
  ['Disallow: /a-%2A', '/a-b', true],
  ['Disallow: /a-%24', '/a-$', false],
  ['Disallow: /a$b', '/a$b', false],
  ["Disallow: /*?a[]='|", "/p?a[]='|", false],
  ['Disallow: /a?b=https://c', '/a?b=https%3A%2F%2Fc', false],
])('%j for %s', (rules, path, allowed) => expect(allows(`User-agent: *\n${rules}`, path)).toBe(allowed));

test.each([
  ['User-agent: *\nDisallow: /\nUser-agent: BOT\nDisallow:', 'Bot/1.0 (+info)', true],
  ['User-agent: bot/2\rDisallow: /', 'Mozilla/5.0 (compatible; Bot/1.0)', false],
  ['User-agent: bot\nDisallow: /', 'bot-news', true],
  ['User-agent: bot\nSitemap: /map\nOther: x\n\nUser-agent: b\nDisallow: /', 'bot', false],
  ['User-agent: bot\nDisallow: /x\nUser-agent: b\nAllow: /\nUser-agent: bot\nDisallow: /a', 'bot', false],
  ['Disallow: /\nUser-agent: *\nAllow: /x', 'bot', true],
  ['<html>not found</html>', 'bot', true],
])('the group in %j for %s', (file, agent, allowed) => expect(allows(file, '/a', agent)).toBe(allowed));

test.each([
  ['0.25', 250],
  ['-1', 0],
  ['long', 0],
])('Crawl-delay: %s', (value, ms) =>
  expect(new RobotsRules(`User-agent: *\nCrawl-delay: ${value}`).crawlDelay('bot')).toBe(ms),
);

test.each([
  ['origins', [2, Infinity]],
  ['size', [100, 25]],
])('the cache forgets the least recently used past its limit of %s', (_, limits) => {
  const cache = new RobotsCache(...limits);
  for (const origin of ['a', 'a', 'b']) cache.set(origin, { rules: { size: 10 } });
  cache.get('a');
  cache.set('c', { rules: { size: 10 } });
  expect(['a', 'b', 'c'].filter((origin) => cache.get(origin))).toEqual(['a', 'c']);
});
