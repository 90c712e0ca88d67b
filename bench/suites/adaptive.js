import { setTimeout as sleep } from 'node:timers/promises';
import { connect, eachClient, startApi } from '../api.js';

const share = '% of allowed rate';
const refused = '% of calls refused';

/** Calls until second `to`, with the limit at `later` from halfway. The figures count from second `from`. */
const trial = (title, later, from, to) => ({
  title,
  rounds: 1,
  contenders: eachClient(async (client) => {
    const api = await startApi({ limit: 50, later, changeAt: 500 * to });
    const submit = await client(await connect(api.port), 0);
    for (let item = 0; item < 100 * to; item++) submit(item);
    await sleep(1000 * to + 500);
    const seen = (await api.finish())(from, to);
    return { [share]: (100 * seen.rate) / later, [refused]: seen.refusedShare };
  }),
  targets: [
    { text: share, value: (figures) => figures('taskager', share).median, atLeast: 85 },
    { text: refused, value: (figures) => figures('taskager', refused).median, atMost: 2 },
  ],
});

export default [
  trial('a minute against an unknown limit of 50 a second', 50, 0, 60),
  trial('the limit halves after a minute: from 30 to 60 s later', 25, 90, 120),
  trial('the limit doubles after a minute: from 30 to 60 s later', 100, 90, 120),
];
