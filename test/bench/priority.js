// npm run bench:priority [-- --minutes 5]: a job with 32 workers beside 20 searches a minute at random times, under a
// real 100/min. Each setup has two sidecars, a Redis and a simulator of its own, so all of them run at the same time.
import { parseArgs } from 'node:util';
import { cleanUp } from '../support/cleanup.js';
import { call, keptAlive } from '../support/http.js';
import { spawnSidecar, spawnSimulator } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { sleep, until } from '../support/wait.js';
import { crawl } from '../system/support/crawl.js';
import { median, quantile, seeded } from './measure.js';

const LIMIT = 100;
const SEARCHES_A_MINUTE = 20;
const SETUPS = { 'no job': undefined, 'a job': {}, 'a job with LI_PRIORITY=background': { LI_PRIORITY: 'background' } };
const minutes = Number(parseArgs({ options: { minutes: { type: 'string', default: '5' } } }).values.minutes);
if (!Number.isInteger(minutes) || minutes < 1 || minutes > 60) throw new Error('--minutes takes 1 to 60.');

const random = seeded(1);
const moments = Array.from({ length: SEARCHES_A_MINUTE * minutes }, () => random() * minutes * 60_000);

async function measure(jobSettings) {
  const [simulator, redis] = [await spawnSimulator(['--endless', '--rate-limit', `${LIMIT}/min`]), await runRedis()];
  const shared = { LI_UPSTREAM_URL: simulator.url, LI_REDIS_URL: redis.url, LI_RATE_LIMIT: `${LIMIT}/min` };
  const [person, job] = [await spawnSidecar(shared), await spawnSidecar({ ...shared, ...jobSettings })];
  for (const sidecar of [person, job]) await until(() => sidecar.metric('li_proxy_redis_up'));
  await person.ready();
  if (jobSettings) crawl(job, 32);

  const agent = keptAlive();
  const searching = moments.map(async (moment) => {
    await sleep(moment);
    const sentAt = performance.now();
    const { status } = await call(`${person.url}/search?q=huurrecht`, { agent });
    return { status, took: performance.now() - sentAt };
  });
  // Just short of the end, or the first calls of the next minute would count.
  await sleep(minutes * 60_000 - 100);
  const { apiCalls, rateLimited } = await simulator.counts();
  const searches = await Promise.all(searching);
  const times = searches.map(({ took }) => took);
  const waits = [median(times), quantile(times, 0.95), Math.max(...times)].map(Math.round);
  const refused = searches.filter(({ status }) => status !== 200).length;
  return [...waits, refused, `${Math.round((100 * apiCalls) / (LIMIT * minutes))}%`, rateLimited];
}

try {
  const rows = await Promise.all(Object.entries(SETUPS).map(async ([name, job]) => [name, ...(await measure(job))]));
  const titles = ['beside', 'median, ms', '19 of 20, ms', 'slowest, ms', 'refused', 'limit used', '429s from the API'];
  console.log(`${moments.length} searches in ${minutes} minutes.\n`);
  for (const cells of [titles, titles.map(() => '---'), ...rows]) console.log(`| ${cells.join(' | ')} |`);
} finally {
  await cleanUp();
}
