import { createManager, median, timeTasks } from '../measure.js';

const channels = 10_000;
const time = async (submit) => ({
  seconds: await timeTasks(channels * 5, (work, index) => submit(work, `host-${index % channels}`)),
});

const ours = (options) => async () => {
  const manager = await createManager({ ratelimit: 1000, ...options });
  return time((work, channel) => manager.run(work, { channel }));
};

export default [
  {
    title: '10,000 channels of 5 tasks at one a second (ideal: 4 s)',
    contenders: {
      taskager: ours(),
      'taskager, limiter: false': ours({ limiter: false }),
      async 'Bottleneck.Group'() {
        const { default: Bottleneck } = await import('bottleneck/light.js');
        const group = new Bottleneck.Group({ minTime: 1000, maxConcurrent: 5 });
        return time((work, channel) => group.key(channel).schedule(work));
      },
    },
    targets: [median('taskager', { atMost: 5.5 }), median('taskager, limiter: false', { atMost: 4.4 })],
  },
];
