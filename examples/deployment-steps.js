// Deploys version 1.0 twice and then 1.1. The database is migrated once for each version.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Manager from 'taskager';
import { equals, runOnce } from 'taskager/rules';

const folder = mkdtempSync(join(tmpdir(), 'deployment-'));

async function deploy(version) {
  const manager = new Manager({ store: `sqlite:${join(folder, 'deploy.db')}`, autostart: false });
  manager.addCondition('version', version).addCondition('env', 'production');
  manager.on('taskDone', (task) => task.skipReason && console.log(`  ${task.name} is skipped: ${task.skipReason}`));

  const ran = [];
  const work = async (task) => ran.push(task.name);
  const steps = [
    manager.run(work, { name: 'restart', dependsOn: ['migrate', 'seed'] }),
    manager.run(work, { name: 'seed', dependsOn: 'migrate', condition: equals('env', 'staging') }),
    manager.run(work, { name: 'migrate', dependsOn: 'build', modifiers: [runOnce(['version'])] }),
    manager.run(work, { name: 'build' }),
  ];
  try {
    manager.start();
    await Promise.all(steps);
  } finally {
    await manager.stop();
  }
  return `${version}: ${ran.join(', ')}`;
}

console.log(await deploy('1.0')); // prints: 1.0: build, migrate, restart
console.log(await deploy('1.0')); // prints: 1.0: build, restart
console.log(await deploy('1.1')); // prints: 1.1: build, migrate, restart
rmSync(folder, { recursive: true });
