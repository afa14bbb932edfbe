// npm run bench:fleet: counts what 10 real replicas ask of Redis and of the vendor. Needs redis-server.
import { cleanUp } from '../support/cleanup.js';
import { call } from '../support/http.js';
import { launch, spawnSidecar, spawnSimulator } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { sleep, times, until } from '../support/wait.js';

const SIZE = 10;

/** Returns a way to count the scripts that Redis has been sent. Probes, and the readings of the quota, go on whatever happens. */
async function watchScripts(redis) {
  const monitor = launch('redis-cli', ['-p', redis.port, 'MONITOR']);
  await monitor.printed(/^OK/);
  let marks = 0;
  return async () => {
    await monitor.printed(new RegExp(`"${redis.cli('ECHO', `mark-${++marks}`)}"`));
    const scripts = monitor.stdout.split('\n').filter((line) => line.includes('] "EVAL"'));
    const probes = scripts.filter((line) => /return (refused|used)/.test(line)).length;
    return { work: scripts.length - probes, probes };
  };
}

try {
  const redis = await runRedis();
  const scriptsRun = await watchScripts(redis);
  const simulator = await spawnSimulator(['--token-lifetime', '60', '--token-delay', '300ms']);
  const replicas = [];
  const all = (action) => times(SIZE, (index) => action(replicas[index]));

  async function count(event, action, units = SIZE) {
    const look = async () => ({ ...(await scriptsRun()), tokenCalls: (await simulator.counts()).tokenCalls });
    const before = await look();
    await action();
    const after = await look();
    const each = (name) => ((after[name] - before[name]) / units).toFixed(1);
    console.log(`| ${event} | ${each('work')} | ${each('probes')} | ${after.tokenCalls - before.tokenCalls} |`);
  }

  console.log('| event | scripts, each | probes, each | token calls, in all |\n| --- | --- | --- | --- |');
  await count('a replica starts', async () => {
    const env = { LI_UPSTREAM_URL: simulator.url, LI_REDIS_URL: redis.url, LI_RATE_LIMIT: '100/s' };
    while (replicas.length < SIZE) await replicas[replicas.push(await spawnSidecar(env)) - 1].ready();
  });
  await count('a replica idles for 10 s', () => sleep(10_000));
  await count('a replica lives through a renewal', () =>
    all((replica) => until(() => replica.stdout.includes('"scheduled"'), 40_000)),
  );
  await count('a paced request goes at once', async () => {
    for (const { url } of replicas) await call(`${url}/search`);
  });
  await simulator.order('revoke');
  await count('a paced request meets a revocation', () => all(({ url }) => call(`${url}/search`)));
  await sleep(1500);
  await count(
    'a paced request in a burst of five times the limit',
    () => all(({ url }) => times(50, () => call(`${url}/search`))),
    500,
  );
} finally {
  await cleanUp();
}
