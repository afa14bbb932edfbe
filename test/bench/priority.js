// npm run bench:priority [-- --minutes 6 --vendors sliding,bucket]: a job with four workers beside a person who takes a
// fifth of a vendor's 100 calls a minute, with LI_RATE_LIMIT off, auto and right. Each run has its own simulator and two
// sidecars, so all of them go at the same time.
import { parseArgs } from 'node:util';
import { cleanUp } from '../support/cleanup.js';
import { call, keptAlive } from '../support/http.js';
import { spawnSidecar, spawnSimulator } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { sleep, times, until } from '../support/wait.js';
import { median, quantile, seeded } from './measure.js';

const LIMIT = 100;
const SEARCHES_A_MINUTE = 20;
const WORKERS = 4;
const VENDORS = {
  sliding: [],
  fixed: ['--limit-kind', 'fixed', '--retry-after', 'false'],
  bucket: ['--limit-kind', 'bucket'],
};
const SETUPS = {
  off: { limit: 'off' },
  auto: { limit: 'auto' },
  'auto, with Redis': { limit: 'auto', hasRedis: true },
  '100/min, with Redis': { limit: `${LIMIT}/min`, hasRedis: true },
};

const options = {
  minutes: { type: 'string', default: '6' },
  vendors: { type: 'string', default: Object.keys(VENDORS).join() },
};
const { values } = parseArgs({ options });
const [minutes, vendors] = [Number(values.minutes), values.vendors.split(',')];
if (!Number.isInteger(minutes) || minutes < 1 || minutes > 60 || !vendors.every((name) => name in VENDORS)) {
  throw new Error(`--minutes takes 1 to 60, and --vendors some of ${Object.keys(VENDORS)}.`);
}
const random = seeded(1);
const moments = Array.from({ length: SEARCHES_A_MINUTE * minutes }, () => random() * minutes * 60_000);

async function prepare(vendor, { limit, hasRedis }) {
  const flags = ['--endless', '--api-delay', '100ms', '--rate-limit', `${LIMIT}/min`, ...VENDORS[vendor]];
  const simulator = await spawnSimulator(flags);
  const env = {
    LI_UPSTREAM_URL: simulator.url,
    LI_RATE_LIMIT: limit,
    LI_REDIS_URL: hasRedis ? (await runRedis()).url : '',
  };
  const [app, job] = [await spawnSidecar(env), await spawnSidecar({ ...env, LI_PRIORITY: 'background' })];
  for (const sidecar of [app, job])
    await until(async () => (await call(`${sidecar.adminUrl}/status`)).json.health === 'healthy');
  return { simulator, app, job };
}

async function measure({ simulator, app, job }) {
  const agent = keptAlive();
  let [isRunning, next, refusedDocuments] = [true, 0, 0];
  // A worker that is refused asks again after Retry-After, or else after a second.
  void times(WORKERS, async () => {
    while (isRunning) {
      const { status, headers } = await call(`${job.url}/documents/${next++}`, { agent }).catch(() => ({}));
      if (status !== 200 && isRunning)
        await sleep(1000 * (headers?.['retry-after'] ?? 1), refusedDocuments++, { ref: false });
    }
  });
  const searching = moments.map(async (moment) => {
    await sleep(moment);
    const sentAt = performance.now();
    const { status } = await call(`${app.url}/search?q=huurrecht`, { agent });
    return { status, took: performance.now() - sentAt };
  });
  // Just short of the end, or the first calls of the next minute would count.
  await sleep(minutes * 60_000 - 100);
  const { apiCalls, rateLimited } = await simulator.counts();
  isRunning = false;
  const searches = await Promise.all(searching);
  const waits = searches.filter(({ status }) => status === 200).map(({ took }) => took);
  const served = apiCalls - rateLimited;
  return [
    `${Math.round((100 * served) / (LIMIT * minutes))}%`,
    ...[median(waits), quantile(waits, 0.9), Math.max(...waits)].map(Math.round),
    searches.length - waits.length,
    refusedDocuments,
    ((10 * rateLimited) / served).toFixed(2),
  ];
}

try {
  const runs = [];
  for (const vendor of vendors) {
    for (const [name, setUp] of Object.entries(SETUPS)) runs.push({ vendor, name, ...(await prepare(vendor, setUp)) });
  }
  const rows = await Promise.all(runs.map(async (run) => [run.vendor, run.name, ...(await measure(run))]));
  const waits = ['median search, ms', '9 in 10, ms', 'slowest, ms'];
  const titles = [
    'vendor',
    'limit',
    'quota used',
    ...waits,
    'searches lost',
    'documents refused',
    '429s for ten served',
  ];
  console.log(`${moments.length} searches in ${minutes} minutes. The API takes 100 ms.\n`);
  for (const cells of [titles, titles.map(() => '---'), ...rows]) console.log(`| ${cells.join(' | ')} |`);
} finally {
  await cleanUp();
}
