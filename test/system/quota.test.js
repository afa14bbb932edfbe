// The rate limit with faults, overload and jobs, on real sockets. unit/quota.test.js has the same at real periods.
import { call } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { runCluster, runRedis, runSentinels } from '../support/redis.js';
import { runSidecar } from '../support/sidecar.js';
import { busiestPeriod } from '../support/traffic.js';
import { accept, runSimulator, scriptedApi } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';
import { crawl, JOB, PERSON, searchBesideJob } from './support/crawl.js';
import { manualAcl } from './support/manual-acl.js';

import.meta.jest.setTimeout(60_000);

async function redisUnderAcl() {
  const redis = await runRedis();
  redis.cli('ACL', 'SETUSER', 'sidecar', 'on', '>secret', ...manualAcl());
  return Object.assign(redis, { env: { LI_REDIS_URL: redis.url.replace('//', '//sidecar:secret@') } });
}

async function replica(api, env) {
  const sidecar = await runSidecar(api, env);
  if (env.LI_REDIS_URL) await until(() => sidecar.metric('redis_up'));
  return Object.assign(sidecar, { status: async () => (await sidecar.admin('/status')).json });
}

const statusesOf = async (responses) => [...new Set((await responses).map(({ status }) => status))];
const throttle = (res, seconds) => res.writeHead(429, { 'Retry-After': seconds }).end();

describe.each([
  ['alone', async () => ({})],
  ['with Redis', async () => (await redisUnderAcl()).env],
])('%s', (_how, sharing) => {
  const start = async (api, env) => replica(api, { LI_RATE_LIMIT: '100/min', ...(await sharing()), ...env });

  test('a closed port uses up none of the limit', async () => {
    const simulator = await runSimulator();
    const sidecar = await start(simulator, { LI_QUEUE_TIMEOUT: '10s' });
    simulator.closePort(2);
    await until(() => simulator.sockets.size === 0);
    await sleep(50);
    expect(await statusesOf(times(60, () => sidecar.call('/search')))).toEqual([200]);
    expect(await statusesOf(times(40, () => sidecar.call('/search')))).toEqual([200]);
    expect(await sidecar.metric('api_calls_total')).toBe(100);
    expect(await sidecar.metric('rate_limit_used', { period: '60s' })).toBe(100);
  });

  test('no call that has waited for a connection leaves during a pause', async () => {
    const api = await scriptedApi((req, res) =>
      api.requests.length === 1 ? throttle(res, 2) : sleep(300).then(() => accept(req, res)),
    );
    const sidecar = await start(api, { LI_MAX_CONNECTIONS: '5' });
    expect(await statusesOf(times(12, () => sidecar.call('/search')))).toEqual([200]);
    expect(api.requests.filter(({ at }) => at < api.requests[0].at + 2000).length).toBeLessThanOrEqual(4);
  });

  test('SIGTERM refuses at once those whose permit is far away, and the exit is clean', async () => {
    const api = await scriptedApi();
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: api.url, LI_RATE_LIMIT: '5/min', ...(await sharing()) });
    await sidecar.ready();
    const responses = times(8, () => call(sidecar.url));
    await until(async () => api.requests.length === 5 && (await sidecar.metric('li_proxy_queue_length')) === 3);
    sidecar.child.kill('SIGTERM');
    expect((await responses).flatMap(({ json }) => json?.code ?? [])).toEqual(Array(3).fill('rate_limited'));
    expect(await sidecar.exited).toMatchObject({ code: 0 });
  });

  test('apps that hang up after a long wait shorten the queue, and the status says so', async () => {
    const api = await scriptedApi((req, res) => sleep(500).then(() => accept(req, res)));
    const sidecar = await start(api, { LI_RATE_LIMIT: '4/400ms' });
    const search = () => sidecar.call('/search', { signal: AbortSignal.timeout(2000) }).catch(() => ({}));
    const responses = [];
    while (sidecar.lines('apps hang up').length === 0 && responses.length < 400)
      await sleep(40, responses.push(search()));
    const later = await times(40, (index) => sleep(40 * index).then(search));
    expect(await statusesOf(later)).toEqual(expect.arrayContaining([200, 429]));
    expect(later.filter(({ status }) => !status)).toEqual([]);
    expect(await sidecar.status()).toMatchObject({
      health: 'degraded',
      findings: expect.arrayContaining([expect.objectContaining({ what: expect.stringContaining('hanging up') })]),
    });
  });

  test('the status blames a job that is refused, and not the limit', async () => {
    const sidecar = await start(await scriptedApi(), { LI_PRIORITY: 'background', LI_QUEUE_TIMEOUT: '1s' });
    expect((await statusesOf(times(5, () => sidecar.call('/documents/1')))).sort()).toEqual([200, 429]);
    expect(await sidecar.status()).toMatchObject({
      summary: expect.stringMatching(/^A job has been sending more .* fewer workers/),
      parts: { app: 'degraded', sidecar: 'ok' },
      accounts: [{ priority: 'background' }],
    });
    expect((await sidecar.admin('/')).text).toContain(', in the background</p>');
  });

  test('requests with "Priority: u=7" give way to the others, and keep their header', async () => {
    const api = await scriptedApi();
    const sidecar = await start(api, { LI_RATE_LIMIT: '20/2s', LI_ACCESS_LOG: 'true' });
    const job = crawl(sidecar, 16, { Priority: 'i, u=7' });
    await until(() => api.requests.length > 20);
    expect((await sidecar.status()).findings).toEqual([]);
    expect(await sidecar.metric('background_queue_length')).toBeGreaterThan(10);
    expect(await sidecar.metric('queue_length')).toBe(0);
    const before = api.requests.length;
    expect((await sidecar.call('/search', { headers: { Priority: 'u=7;;' } })).status).toBe(200);
    expect(api.requests.findIndex(({ url }) => url === '/search') - before).toBeLessThanOrEqual(2);
    expect(await job.stop()).toEqual([]);
    expect(busiestPeriod(api.requests, 2000)).toBeLessThanOrEqual(19);
    expect(api.requests[0].headers.priority).toBe('i, u=7');
    expect(await sidecar.metric('api_calls_total', { priority: 'background' })).toBe(api.requests.length - 1);
    expect(await sidecar.metric('queue_wait_seconds_count')).toBe(1);
    expect(sidecar.lines('request')[0]).toMatchObject({ priority: 'background' });
  });
});

describe('with several replicas', () => {
  test.each([
    ['one Redis', async () => (await redisUnderAcl()).env.LI_REDIS_URL],
    ['a Redis Cluster', async () => (await runCluster()).nodes[0].url],
    ['Sentinels', async () => `redis+sentinel://${(await runSentinels()).hosts}/main`],
  ])('on %s, a search does not wait for the job of another sidecar', async (_kind, start) => {
    const [api, LI_REDIS_URL] = [await scriptedApi(), await start()];
    const [person, job] = await Promise.all([PERSON, JOB].map((env) => replica(api, { ...env, LI_REDIS_URL })));
    expect(await searchBesideJob(api, person, job)).toBeLessThanOrEqual(2);
    expect(busiestPeriod(api.requests, 2000)).toBeLessThanOrEqual(20);
    expect((await person.status()).accounts[0].pacing.quotas[0].usedByOthers).toBeGreaterThan(10);
  });

  test("a document's pause holds documents on every replica, and no search", async () => {
    const api = await scriptedApi((req, res) => (req.url === '/documents/1' ? throttle(res, 20) : accept(req, res)));
    const redis = await redisUnderAcl();
    const [first, second] = await times(2, () => replica(api, { LI_RATE_LIMIT: '10/min', ...redis.env }));
    const waiting = [first.call('/documents/1').catch(() => {})];
    await first.logged('asked for a pause');
    await until(() => redis.keys('pauses').length > 0);
    for (let id = 2; id < 12; id++) waiting.push(second.call(`/documents/${id}`).catch(() => {}));
    await second.logged('asked for a pause');
    await second.inFlightIs(10);
    expect(await statusesOf(times(8, (index) => [first, second][index % 2].call('/search')))).toEqual([200]);
    expect(api.requests.filter(({ url }) => url !== '/search')).toHaveLength(1);
    expect((await second.status()).accounts[0].pacing).toMatchObject({ pausedRoutes: ['/documents/:id'] });
  });

  test('after a pause, those who wait are in the shared queue again', async () => {
    const api = await scriptedApi();
    const redis = await redisUnderAcl();
    const inQueue = (count) => until(() => redis.queueLength() === count);
    const sidecar = await replica(api, { LI_RATE_LIMIT: '10/min', ...redis.env });
    await times(9, () => sidecar.call('/search'));
    let held;
    api.onRequest = (_req, res) => (held = res);
    for (let sent = 0; sent < 6; sent++) sidecar.call('/search').catch(() => {});
    await until(() => held);
    await inQueue(5);

    api.onRequest = accept;
    throttle(held, 2);
    await inQueue(0);
    // The refused call gives its slot back, and its replay takes it.
    await until(() => api.requests.length === 11);
    await inQueue(5);
    expect(api.requests).toHaveLength(11);
  });

  test('a replica whose connections are all busy does not keep the limit from the others', async () => {
    const api = await scriptedApi((req, res) => req.url === '/search' && accept(req, res));
    const env = { LI_RATE_LIMIT: '20/min', ...(await redisUnderAcl()).env };
    const [stuck, other] = [await replica(api, { ...env, LI_MAX_CONNECTIONS: '3' }), await replica(api, env)];
    for (let sent = 0; sent < 25; sent++) stuck.call('/slow').catch(() => {});
    await stuck.inFlightIs(25);
    expect((await other.call('/search', { signal: AbortSignal.timeout(20_000) })).status).toBe(200);
  });

  test('an idle replica shows what the others use, and a waiting one blames them', async () => {
    const api = await scriptedApi();
    const redis = await redisUnderAcl();
    const [busy, idle] = await times(2, () => replica(api, { LI_RATE_LIMIT: '50/h,10/min', ...redis.env }));
    await times(9, () => busy.call('/x'));
    await until(async () => (await idle.metric('rate_limit_used', { period: '60s' })) === 9);
    await idle.call('/search');
    idle.call('/search').catch(() => {});
    await until(() => idle.metric('queue_length'));
    const { accounts, summary } = await idle.status();
    expect(accounts[0].pacing.quotas).toEqual([
      { limit: 50, periodSeconds: 3600, used: 10, usedByThisReplica: 1, usedByOthers: 9, free: 40 },
      { limit: 10, periodSeconds: 60, used: 10, usedByThisReplica: 1, usedByOthers: 9, free: 0 },
    ]);
    expect(summary).toMatch(/other replicas use most of the limit.*LI_PRIORITY=background/);
    expect((await idle.admin('/')).text).toContain('1 by this replica, 9 by the others, 0 free');
    expect(await idle.metric('rate_limit_size', { period: '3600s' })).toBe(50);
  });

  test('a scrape asks nothing of Redis', async () => {
    const redis = await redisUnderAcl();
    const sidecar = await replica(await scriptedApi(), { LI_RATE_LIMIT: '10/min', ...redis.env });
    const scripts = () => Number(/cmdstat_eval:calls=(\d+)/.exec(redis.cli('INFO', 'commandstats'))[1]);
    const [before, startedAt] = [scripts(), performance.now()];
    for (let round = 0; round < 50; round++) await Promise.all([sidecar.admin('/metrics'), sidecar.status()]);
    // One a second reads the figures. The others are the link's own two probes.
    expect(scripts() - before).toBeLessThanOrEqual(3 * Math.ceil((performance.now() - startedAt) / 1000));
  });

  test('jobs share what is left in order of arrival', async () => {
    const api = await scriptedApi();
    const env = { LI_RATE_LIMIT: '40/2s', LI_PRIORITY: 'background', ...(await redisUnderAcl()).env };
    const jobs = (await times(2, () => replica(api, env))).map((sidecar, index) =>
      crawl(sidecar, [12, 4][index], { job: index }),
    );
    await until(() => api.requests.length >= 80);
    const ofSmallJob = api.requests.slice(16, 80).filter(({ headers }) => headers.job === '1').length;
    expect(await Promise.all(jobs.map((job) => job.stop()))).toEqual([[], []]);
    expect(Math.abs(ofSmallJob - 16)).toBeLessThanOrEqual(4);
    expect(busiestPeriod(api.requests, 2000)).toBeLessThanOrEqual(36);
  });

  test('a job keeps the reserve by itself while Redis is away', async () => {
    const [api, redis] = [await scriptedApi(), await redisUnderAcl()];
    const sidecar = await replica(api, { LI_RATE_LIMIT: '20/s', LI_PRIORITY: 'background', ...redis.env });
    const job = crawl(sidecar, 8);
    await until(() => api.requests.length > 10);
    await redis.kill();
    await until(() => api.requests.length > 50);
    expect(await job.stop()).toEqual([]);
    expect(busiestPeriod(api.requests, 1000)).toBeLessThanOrEqual(18);
  });
});
