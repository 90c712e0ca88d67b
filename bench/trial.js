// One contender, once, in a process of its own. Started by run.js.
import { writeSync } from 'node:fs';

const [suite, index, contender] = process.argv.slice(2);
const { default: benchmarks } = await import(`./suites/${suite}.js`);
writeSync(3, JSON.stringify(await benchmarks[index].contenders[contender]()));
// Some peers leave timers behind.
process.exit();
