import { connect, eachClient, startApi } from '../api.js';

const share = '% of allowed rate';
const refused = 'calls refused';

const at = (ratelimit) =>
  eachClient(async (client) => {
    const api = await startApi({ limit: 50, failEvery: 10 });
    const submit = await client(await connect(api.port), ratelimit);
    await Promise.all(Array.from({ length: 900 }, (_, item) => submit(item)));
    const seen = (await api.finish())();
    return { [share]: (100 * seen.rate) / 50, [refused]: seen.refused };
  });

export default [
  {
    title: '900 calls to an API that takes 50 a second; every tenth fails once',
    // A limiter whose gaps are sometimes short does better with a margin, so Bottleneck also runs with one.
    contenders: { ...at(20), 'Bottleneck at 20.5 ms': at(20.5)['Bottleneck + p-retry'] },
    targets: [
      { text: `${refused} in any round`, value: (figures) => figures('taskager', refused).max, atMost: 0 },
      { text: share, value: (figures) => figures('taskager', share).median, atLeast: 95 },
    ],
  },
];
