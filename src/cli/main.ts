#!/usr/bin/env node
import Module from 'node:module';
import { Command, CommanderError, Option } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { addRequestFlags, duration, wholeNumber } from './flags.ts';
import { addOperatingCommands, port } from './operate/declare.ts';
import { printable } from './report/printable.ts';
import { redact } from './report/redact.ts';
import { UsageError } from './usage-error.ts';

const notes = `
A duration is milliseconds, or text such as 250ms, 1.5s or 2m.
One JSON line per URL goes to standard output, and progress to standard error.
Exit status: 0 the run finished, 1 it could not, 2 a wrong call.`;

function examples(...calls: string[]): string {
  return `\nExamples:\n${calls.map((call) => `  ${call}\n`).join('')}${notes}`;
}

// Only names and flags are declared here. A command's code is loaded when it runs, so that none pays for another.
function program(): Command {
  const taskager = new Command('taskager')
    .description('Runs tasks as fast as their limits allow and never faster.')
    .version(manifest.version)
    .exitOverride()
    .configureOutput({ outputError: (message, write) => write(redact(message)) })
    .showHelpAfterError('Add --help for the options and some examples.')
    .addHelpText(
      'after',
      examples('taskager crawl https://example.com/ --depth 2', 'taskager fetch urls.csv --out results.jsonl'),
    );

  addRequestFlags(
    taskager
      .command('crawl')
      .summary('follow links on the given hosts, each URL once')
      .description('Follows links on the given hosts only, asks for each URL once and obeys robots.txt.')
      .argument('<url...>', 'where to start')
      .option('--depth <n>', 'most links away from a start; 0 is the starts alone (default: no limit)', wholeNumber(0))
      .option('--max-pages <n>', 'stop after this many URLs (default: no limit)', wholeNumber(1)),
  )
    .addHelpText(
      'after',
      examples(
        'taskager crawl https://example.com/ --out pages.jsonl',
        'taskager crawl https://example.com/ --depth 2 --ratelimit 2s -H "User-Agent: mybot/1.0"',
        'taskager crawl https://example.com/ --store sqlite:crawl.db --out pages.jsonl',
        "taskager crawl http://localhost:8080/ --ratelimit 0 | jq 'select(.status >= 400)'",
      ),
    )
    .action(async (urls, flags) => (await import('./commands/crawl.ts')).crawl(urls, flags));

  addRequestFlags(
    taskager
      .command('fetch')
      .summary('fetch a list of URLs')
      .description('Fetches a list of URLs: plain lines, CSV with a "url" column, or JSON Lines with a "url" key.')
      .argument('<file>', 'the list, or - for standard input'),
  )
    .addHelpText(
      'after',
      examples(
        'taskager fetch urls.txt --out results.jsonl',
        'taskager fetch export.csv --ratelimit 100ms --concurrency 4',
        'cat urls.jsonl | taskager fetch - --body -H "Authorization: Bearer $TOKEN"',
      ),
    )
    .action(async (file, flags) => (await import('./commands/fetch.ts')).fetchList(file, flags));

  taskager
    .command('worker')
    .summary("run a store's tasks with the handlers of a module")
    .description(
      "Runs stored tasks with the handlers that a module's default export maps by name, until it is stopped.",
    )
    .argument('<module>', 'a .js, .cjs, .mjs or .ts file')
    .option('--store <url>', 'sqlite:<file>, postgres://… or mysql://… (env: TASKAGER_STORE)')
    .option('--config <directory>', 'read limits and other settings from this directory')
    .option('--drain-timeout <duration>', 'how long running tasks get after SIGTERM or SIGINT', duration, '30s')
    .option('--metrics-port <n>', 'serve Prometheus metrics at /metrics; 0 takes a free port', port)
    .option('--metrics-host <address>', 'where they listen; they ask for no password', '127.0.0.1')
    .addHelpText('after', '\nExample:\n  taskager worker handlers.js --store sqlite:jobs.db')
    .action(async (file, flags) => (await import('./commands/worker.ts')).worker(file, flags));

  taskager
    .command('dashboard')
    .summary('watch and operate a store in a browser')
    .description('Serves the dashboard of a store, and Prometheus metrics at /metrics, until it is stopped.')
    .option('--store <url>', 'sqlite:<file>, postgres://… or mysql://… (env: TASKAGER_STORE)')
    .option('--config <directory>', 'read the store from this directory')
    .option('--port <n>', 'the port to listen on; 0 takes a free one', wholeNumber(0), 7400)
    .option('--host <address>', 'the address to listen on; any but loopback needs a token', '127.0.0.1')
    .option('--token <secret>', 'ask browsers and Prometheus for this (env: TASKAGER_TOKEN)')
    .option('--allow-host <name...>', 'host names under which it is reached, besides localhost')
    .option('--read-only', 'refuse every action')
    .addOption(new Option('--demo', 'show made-up work, with no store').conflicts(['store', 'config']))
    .addHelpText('after', '\nExamples:\n  taskager dashboard --demo\n  taskager dashboard --store sqlite:jobs.db')
    .action(async (flags) => (await import('./commands/dashboard.ts')).serveDashboard(flags));

  addOperatingCommands(taskager);

  return taskager;
}

function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    // Commander has printed it already.
    process.exitCode = error.exitCode === 0 ? 0 : 2;
    return;
  }
  const message = error instanceof Error ? error.message : String(error);
  process.stderr.write(`error: ${redact(message).split('\n').map(printable).join('\n')}\n`);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}

// From Node 22.1. The command's own code, which is loaded after this, is then compiled once and not at each start.
(Module as { enableCompileCache?(): unknown }).enableCompileCache?.();
// A reader that has gone away is no crash. Whoever writes results listens for this as well.
process.stdout.on('error', () => {});
process.stderr.on('error', () => {});
program().parseAsync().catch(fail);
