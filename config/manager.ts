/** The shipped manager options. `ManagerOptions` says what each one means. */
export default {
  ratelimit: 0,
  concurrency: 5,
  autostart: true,
  priorityrange: 6,
  returnxargs: true,
  loadbalance: false,
  adaptive: false,
  backoff: { delay: '1s', factor: 2, max: '1h', jitter: true },
  pollRate: 500,
  pollInterval: 200,
  lease: '30s',
  expireAfter: '1d',
  maxPayload: 1024 * 1024,
};
