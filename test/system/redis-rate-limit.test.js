import { RedisLink } from '../../src/redis/link.ts';
import { RateLimitStore } from '../../src/redis/rate-limit-store.ts';
import { systemClock } from '../../src/util/clock.ts';
import { Secret } from '../../src/util/secret.ts';
import { afterwards } from '../support/cleanup.js';
import { fakeClock } from '../support/fake-clock.js';
import { call, connect } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { busiestPeriod, busiestWindow } from '../support/traffic.js';
import { accept, scriptedApi } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';
import { manualAcl } from './support/manual-acl.js';

import.meta.jest.setTimeout(60_000);

async function startReplicas(size, env) {
  const [redis, api] = [await runRedis(), await scriptedApi()];
  const replicas = await times(size, () => spawnSidecar({ LI_UPSTREAM_URL: api.url, LI_REDIS_URL: redis.url, ...env }));
  await Promise.all(replicas.map((replica) => replica.ready()));
  for (const replica of replicas) await until(() => replica.metric('li_proxy_redis_up'));
  return {
    redis,
    api,
    replicas,
    inQueue: (count) => until(() => redis.queueLength() === count),
    /** Unlike the length of a queue that moves, this stays true once it is. */
    sentOrQueued: (count) => until(() => api.requests.length + redis.queueLength() === count),
  };
}

const statusesOf = async (responses) => [...new Set((await responses).map(({ status }) => status))];

test('the API never sees more than the limit in any window, from all replicas together', async () => {
  const { api, replicas } = await startReplicas(4, { LI_RATE_LIMIT: '20/3s' });
  expect(await statusesOf(times(60, (index) => call(replicas[index % 4].url)))).toEqual([200]);
  // This process also opens all those connections, and so may read the first calls later than usual.
  expect(busiestWindow(api.requests, 2400)).toBe(20);
});

test('requests go in order of arrival across replicas, and one too many is refused', async () => {
  const { api, replicas, inQueue } = await startReplicas(2, { LI_RATE_LIMIT: '1/3s', LI_QUEUE_TIMEOUT: '10.5s' });
  await call(`${replicas[0].url}/0`);
  const responses = [];
  for (const index of [1, 2, 3]) {
    responses.push(call(`${replicas[index % 2].url}/${index}`));
    await inQueue(index);
  }
  expect((await call(`${replicas[0].url}/4`)).json.code).toBe('rate_limited');
  expect(api.requests).toHaveLength(1);
  await Promise.all(responses);
  expect(api.requests.map(({ url }) => url)).toEqual(['/0', '/1', '/2', '/3']);
});

test.each([
  ['a caller that hangs up', ({ socket }) => socket.destroy()],
  ['a replica that dies', (_caller, replica) => replica.child.kill('SIGKILL')],
])('%s does not keep its place', async (_who, vanish) => {
  const { api, replicas, inQueue } = await startReplicas(2, { LI_RATE_LIMIT: '1/2s' });
  await call(`${replicas[0].url}/first`);
  const caller = connect(replicas[0].url, 'GET /gone HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await inQueue(1);
  const last = call(`${replicas[1].url}/last`);
  await inQueue(2);
  vanish(caller, replicas[0]);
  expect((await last).status).toBe(200);
  expect(api.requests.map(({ url }) => url)).toEqual(['/first', '/last']);
});

test("a 429 to one replica holds the others' queues too", async () => {
  const { redis, api, replicas } = await startReplicas(2, { LI_RATE_LIMIT: '100/s' });
  api.onRequest = (_req, res) => res.writeHead(429, { 'Retry-After': '120' }).end();
  await call(replicas[0].url);
  // The app gets its response without waiting for the pause to reach Redis.
  await until(() => redis.keys('pauses').length > 0);
  api.onRequest = accept;
  const refusal = { code: 'rate_limited', detail: expect.stringContaining('The API has asked for a pause') };
  expect((await call(replicas[1].url)).json).toMatchObject(refusal);
});

test.each([
  ['drops its connections', (redis) => redis.cli('CLIENT', 'KILL', 'TYPE', 'normal')],
  ['restarts empty', (redis) => redis.kill().then(redis.start)],
])("when Redis %s, the others' last known use still counts", async (_how, fail) => {
  const { redis, api, replicas } = await startReplicas(3, { LI_RATE_LIMIT: '30/min' });
  for (let index = 0; index < 120; index++) call(replicas[index % 3].url).catch(() => {});
  await until(() => api.requests.length >= 30);
  for (const replica of replicas) await until(async () => (await replica.metric('li_proxy_rate_limit_used')) >= 30);
  await fail(redis);
  for (const replica of replicas) await replica.printed(/Redis is unavailable[\s\S]*Redis is connected/);
  // Long enough for each replica to ask Redis again.
  await sleep(1200);
  expect(api.requests).toHaveLength(30);
});

test("a dead replica's requests leave the shared queue, although Redis has evicted the list of replicas", async () => {
  const env = { LI_RATE_LIMIT: '1/s', LI_QUEUE_TIMEOUT: '25s' };
  const { redis, replicas, sentOrQueued } = await startReplicas(2, env);
  for (let index = 0; index < 24; index++) call(replicas[0].url).catch(() => {});
  await sentOrQueued(24);
  replicas[0].child.kill('SIGKILL');
  await replicas[0].exited;
  redis.cli('DEL', redis.keys('replicas')[0]);
  const response = call(replicas[1].url);
  await until(() => redis.queueLength() <= 1, 2500);
  expect((await response).status).toBe(200);
});

test("with auto, replicas share the token and the pauses under the manual's ACL, and take no slots", async () => {
  const [redis, api] = [await runRedis(), await scriptedApi()];
  redis.cli('ACL', 'SETUSER', 'sidecar', 'on', '>secret', ...manualAcl());
  const env = {
    LI_UPSTREAM_URL: api.url,
    LI_REDIS_URL: redis.url.replace('//', '//sidecar:secret@'),
    LI_RATE_LIMIT: 'auto',
  };
  const [app, job] = [await spawnSidecar(env), await spawnSidecar({ ...env, LI_PRIORITY: 'background' })];
  expect(await statusesOf(times(2, (index) => call(`${[app, job][index].url}/documents/1`)))).toEqual([200]);
  api.onRequest = (_req, res) => res.writeHead(429, { 'Retry-After': '120' }).end();
  await call(`${job.url}/documents/2`);
  api.onRequest = accept;
  await app.printed(/the API asked for a pause/);
  expect({
    document: (await call(`${app.url}/documents/3`)).json.code,
    search: (await call(`${app.url}/search`)).status,
    logins: api.tokenCalls.length,
    slots: redis.keys('slots'),
    appPace: await app.metric('li_proxy_background_rate_limit'),
    jobPace: await job.metric('li_proxy_background_rate_limit'),
  }).toEqual({
    document: 'rate_limited',
    search: 200,
    logins: 1,
    slots: [],
    appPace: 1,
    jobPace: expect.closeTo(0.5, 1),
  });
});

test('all limits of a list hold for the replicas together', async () => {
  const { api, replicas } = await startReplicas(3, { LI_RATE_LIMIT: '5/s,12/4s' });
  expect(await statusesOf(times(21, (index) => call(replicas[index % 3].url)))).toEqual([200]);
  expect({ second: busiestPeriod(api.requests, 1000), fourSeconds: busiestPeriod(api.requests, 4000) }).toEqual({
    second: 5,
    fourSeconds: 12,
  });
});

test('a vendor that is stricter than the limit costs the replicas no request', async () => {
  const { api, replicas } = await startReplicas(3, { LI_RATE_LIMIT: '200/min' });
  const served = [];
  api.onRequest = (req, res) => {
    if (served.filter(({ at }) => at > req.at - 1000).length >= 25)
      return res.writeHead(429, { 'Retry-After': 1 }).end();
    served.push(req);
    res.end();
  };
  expect(await statusesOf(times(90, (index) => call(replicas[index % 3].url)))).toEqual([200]);
  expect(api.requests).toHaveAtMost('length', 90 + 65 + 15);
});

test.each(['SIGKILL', 'SIGSTOP'])(
  'after %s to Redis no request fails, and each replica keeps to its own rate limit',
  async (signal) => {
    const { redis, api, replicas, sentOrQueued } = await startReplicas(2, { LI_RATE_LIMIT: '5/s' });
    const responses = times(30, (index) => call(`${replicas[index % 2].url}/${index % 2}`));
    await sentOrQueued(30);
    redis.signal(signal);
    expect(await statusesOf(responses)).toEqual([200]);
    for (const path of ['/0', '/1'])
      expect(
        busiestPeriod(
          api.requests.filter(({ url }) => url === path),
          1000,
        ),
      ).toBe(5);
  },
);

/** One replica's side of a limit of one call a second, on a Redis of its own. */
async function startStore(connectTimeout = 10_000) {
  const redis = await runRedis();
  const link = new RedisLink({ url: { current: new Secret(redis.url) }, clock: systemClock, onChange() {} });
  link.start();
  afterwards(() => link.stop());
  await until(() => link.isUp);
  const secret = { current: new Secret('made-up') };
  const settings = { clientId: secret, clientSecret: secret, upstreamUrl: new URL('http://localhost'), connectTimeout };
  return new RateLimitStore({ link, settings, rates: [{ count: 1, window: 1000 }], clock: fakeClock() });
}
const request = { priority: 'normal', route: '/search', arrivedAt: 0 };

test('a slot stays taken for as long as its call may be connecting, and no longer', async () => {
  const stores = { slow: await startStore(30_000), gone: await startStore(1000) };
  for (const store of Object.values(stores)) await store.ask({ id: 1, request }, true);
  await sleep(6500);
  expect(await stores.slow.ask({ id: 2, request }, true)).toMatchObject({ wait: 1001 });
  expect(await stores.gone.ask({ id: 2, request }, true)).toMatchObject({ wait: 0 });
});

test("a replica's requests keep their order in the queue, however late each reaches Redis", async () => {
  const store = await startStore();
  await store.ask({ id: 2, request }, false);
  // Time passes for Redis and not for the replica, as when a command is held up on its way.
  await sleep(20);
  expect(await store.ask({ id: 1, request }, true)).toMatchObject({ wait: 0, pause: 0 });
});
