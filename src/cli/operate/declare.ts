import { type Command, InvalidArgumentError } from 'commander';
import { duration, wholeNumber } from '../flags.ts';

export interface StoreFlags {
  store?: string;
  config?: string;
  json?: boolean;
}

export interface FilterFlags extends StoreFlags {
  name?: string;
  status?: string[];
  tag?: string;
  channel?: string;
  parentId?: string;
}

export function port(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) < 65_536) return Number(text);
  throw new InvalidArgumentError('Give a port from 0 to 65535.');
}

const list = (text: string, earlier: string[] = []): string[] => [...earlier, ...text.split(',')];

function withFilters(command: Command): Command {
  return command
    .argument('[id...]', 'tasks, in place of filters')
    .option('--name <name>', 'only tasks of this name')
    .option('--status <list>', 'only these statuses, such as failed or pending,retrying', list)
    .option('--tag <tag>', 'only tasks with this tag')
    .option('--channel <name>', 'only tasks on this channel')
    .option('--parent-id <id>', 'only the children of this task');
}

const ACTIONS = {
  retry: ['give failed or cancelled tasks new attempts, or end a backoff', '17 18', '--status failed --name mail'],
  cancel: ['cancel tasks and their children', '17 18', '--tag import-7'],
  pause: ['pause tasks, a channel (--channel alone) or everything (no arguments)', '17 18', '--channel api', ''],
  resume: ['resume tasks, a channel (--channel alone) or everything (no arguments)', '17 18', '--channel api', ''],
} as const;

export function addOperatingCommands(taskager: Command): void {
  const command = (name: string, summary: string, ...examples: string[]): Command =>
    taskager
      .command(name)
      .description(summary)
      .option('--store <url>', 'sqlite:<file>, postgres://… or mysql://… (env: TASKAGER_STORE)')
      .option('--config <directory>', 'read the store from this directory')
      .option('--json', 'print JSON')
      .addHelpText(
        'after',
        `\nExamples:\n${examples.map((rest) => `  taskager ${name} ${rest}`.trimEnd()).join('\n')}`,
      );

  command(
    'status',
    'show counts, what each channel waits for, workers and schedules',
    '--store sqlite:jobs.db',
    '--watch',
  )
    .option('-w, --watch', 'stay live until Ctrl-C')
    .option('--interval <duration>', 'time between two looks of --watch', duration, '1s')
    .option('--limit <n>', 'most rows of each table (default: 20, or what fits the screen)', wholeNumber(1))
    .action(async (flags) => (await import('../commands/status.ts')).status(flags));

  withFilters(
    command('tasks', 'list tasks with why they wait or failed, or show some in full', '--status failed', '17'),
  )
    .option('--limit <n>', 'most tasks to list', wholeNumber(1), 100)
    .option('--after <id>', 'the last id of the previous page')
    .action(async (ids, flags) => (await import('../commands/tasks.ts')).tasks(ids, flags));

  for (const [action, [summary, ...examples]] of Object.entries(ACTIONS)) {
    withFilters(command(action, summary, ...examples)).action(async (ids, flags) =>
      (await import('../commands/act.ts')).act(action as keyof typeof ACTIONS, ids, flags),
    );
  }
}
