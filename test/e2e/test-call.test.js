// The test call on real sockets. unit/retries.test.js has the cases that take long, on a fake clock.
import request from 'supertest';
import { systemClock } from '../../src/util/clock.ts';
import { afterwards } from '../support/cleanup.js';
import { call } from '../support/http.js';
import { runCli, SIMULATOR_CREDENTIALS, spawnSimulator } from '../support/processes.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';

const DEFAULT_PATH = '/search?q=huurrecht&start=0&rows=1';
const isTest = ({ url }) => url.includes('huurrecht');
const tokenNumberOf = ({ headers }) => Number(headers.authorization.split('-')[1]);
/** Refuses what is closed, and leaves the test call to `onTest`. */
const closing =
  (onTest = accept) =>
  (req, res) => {
    if (req.url.includes('closed')) res.writeHead(401).end('closed');
    else (isTest(req) ? onTest : accept)(req, res);
  };

test.each([
  ['/documents/', 'GET', {}],
  ['/api/v2/cases/', 'GET', {}],
  ['/search?q=', 'POST', {}],
  ['/documents/', 'GET', { LI_RATE_LIMIT: '100/s' }],
  ['/documents/', 'GET', { LI_RETRY_TIMEOUT: '0' }],
])('a crawler of %s by %s with %j loses no open document to two revocations', async (prefix, method, env) => {
  let firstGood = 1;
  const { api, sidecar } = await proxyTo((req, res) => {
    if (tokenNumberOf(req) >= firstGood) closing()(req, res);
    else res.writeHead(401).end();
  }, env);
  for (let index = 0; index < 100; index++) {
    if (index === 30 || index === 62) firstGood = api.tokenCalls.length + 1;
    const isClosed = [2, 5, 6].includes(index % 10);
    const { status } = await sidecar.call(`${prefix}${isClosed ? 'closed' : 'open'}-${index}`, { method });
    expect({ index, status }).toEqual({ index, status: isClosed ? 401 : 200 });
  }
  expect(api.tokenCalls).toHaveLength(4);
  expect(api.requests.length).toBeLessThanOrEqual(145);
  expect(await sidecar.metric('test_calls_total')).toBe(api.requests.filter(isTest).length);
  expect({ requests: await sidecar.metric('requests_total'), retries: await sidecar.metric('retries_total') }).toEqual({
    requests: 100,
    retries: 0,
  });
  expect(JSON.stringify(sidecar.logs)).not.toContain('huurrecht');
});

test('an account without closed documents makes none, also when its token is revoked', async () => {
  let firstGood = 1;
  const { api, sidecar } = await proxyTo((req, res) =>
    tokenNumberOf(req) >= firstGood ? accept(req, res) : res.writeHead(401).end(),
  );
  for (const _round of [1, 2, 3]) {
    await times(10, () => sidecar.call('/open'));
    firstGood = api.tokenCalls.length + 1;
  }
  expect({
    served: await sidecar.metric('requests_total', { code: 200 }),
    logins: api.tokenCalls.length,
    testCalls: api.requests.filter(isTest).length,
  }).toEqual({ served: 30, logins: 3, testCalls: 0 });
});

test('a first request is served although each new token is refused for 1.5 s', async () => {
  const sidecar = await runSidecar(await runSimulator({ tokenLag: 1.5 }));
  await request(sidecar.url).get('/documents/1001').expect(200);
});

test("it is a GET under the base path, with the subsite's token and nothing of the app's", async () => {
  const { api } = await proxyTo(closing());
  const sidecar = await runSidecar({ url: `${api.url}/v2` }, { LI_SUBSITE: 'LI,ACME' });
  await sidecar.call('/closed', { method: 'POST', body: 'b', headers: { 'X-SubSiteCode': 'ACME', Cookie: 'a=1' } });
  const { method, url, headers } = api.requests.find(isTest);
  expect({ method, url, cookie: headers.cookie, subsite: headers['x-subsitecode'] }).toEqual({
    method: 'GET',
    url: `/v2${DEFAULT_PATH}`,
    cookie: undefined,
    subsite: 'ACME',
  });
  expect(headers.authorization).toBe(api.requests[1].headers.authorization);
});

test.each([
  ['/ping?x=1', ['/closed', '/ping?x=1']],
  ['off', ['/closed']],
])('LI_TEST_PATH=%s is heeded', async (LI_TEST_PATH, paths) => {
  const { api, sidecar } = await proxyTo(closing(), { LI_TEST_PATH });
  for (const _round of [1, 2, 3]) expect((await sidecar.call('/closed')).text).toBe('closed');
  expect({ paths: [...new Set(api.requests.map(({ url }) => url))], tokenCalls: api.tokenCalls.length }).toEqual({
    paths,
    tokenCalls: 2,
  });
});

test.each(['search?q=x', 'https://api.example/search', '/search?q=a b', '/search#top'])(
  'LI_TEST_PATH=%s is refused at start, with an example',
  async (LI_TEST_PATH) => {
    const { code, stderr } = await runCli(['serve'], { ...SIMULATOR_CREDENTIALS, LI_TEST_PATH });
    expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringMatching(/LI_TEST_PATH.*such as \/search/) });
  },
);

test('a path that is closed itself is named once, and then holds no request', async () => {
  let now = systemClock.now;
  const { api, sidecar } = await proxyTo(
    closing((_req, res) => res.writeHead(401).end()),
    { LI_RETRY_TIMEOUT: '600ms' },
    { clock: { ...systemClock, now: () => now() } },
  );
  await sidecar.call('/closed');
  // The path is rightly checked again after half a second. From here on the clock crawls, so that this is never due.
  const slowedAt = now();
  now = () => slowedAt + (systemClock.now() - slowedAt) / 1000;
  await sidecar.call('/open');
  await sidecar.logged('LI_TEST_PATH fails');
  const counts = async () => ({
    retries: await sidecar.metric('retries_total', { reason: 'refused' }),
    testCalls: api.requests.filter(isTest).length,
  });
  const before = await counts();
  for (const path of ['/closed', '/open', '/closed', '/closed', '/open']) await sidecar.call(path);
  expect(await counts()).toEqual(before);
  expect(sidecar.lines('LI_TEST_PATH fails')).toHaveLength(1);
  expect((await sidecar.admin('/status')).json.health).toBe('healthy');
});

test('it counts against the rate limit, but not as a request that waited', async () => {
  const simulator = await runSimulator({ forbidden: ['x'] });
  const seen = [];
  const sidecar = await runSidecar(simulator, { LI_RATE_LIMIT: '100/min' });
  for (let index = 0; index < 6; index++) seen.push((await sidecar.call('/documents/x')).status);
  expect(new Set(seen)).toEqual(new Set([401]));
  const [calls, testCalls] = [simulator.counts.apiCalls, await sidecar.metric('test_calls_total')];
  expect({ used: await sidecar.metric('rate_limit_used'), hasTested: testCalls > 0 }).toEqual({
    used: calls,
    hasTested: true,
  });
  expect(await sidecar.metric('queue_wait_seconds_count')).toBe(calls - testCalls);
});

test.each([
  ['never ends', (_req, res) => res.write('x')],
  ['is huge', (_req, res) => res.end(Buffer.alloc(50_000_000))],
])('a response that %s is cut, and its place in the queue comes back', async (_how, onTest) => {
  const { api, sidecar } = await proxyTo(closing(onTest), { LI_MAX_CONNECTIONS: '2' });
  for (const _round of [1, 2]) expect((await sidecar.call('/closed')).text).toBe('closed');
  await until(() => api.requests.filter(isTest).every(({ socket }) => socket.destroyed));
  expect({ status: (await sidecar.call('/open')).status, tokenCalls: api.tokenCalls.length }).toEqual({
    status: 200,
    tokenCalls: 2,
  });
});

test('one that gets no response is given up, and the refusal is passed on', async () => {
  const { sidecar } = await proxyTo(
    closing(() => {}),
    { LI_UPSTREAM_TIMEOUT: '200ms' },
  );
  expect((await sidecar.call('/closed')).text).toBe('closed');
  expect(await sidecar.metric('test_calls_total', { outcome: 'unclear' })).toBe(1);
});

test('one that hangs ends at shutdown, and is not sent again', async () => {
  const { api, sidecar } = await proxyTo(closing(() => {}));
  sidecar.call('/closed').catch(() => {});
  const { socket } = await until(() => api.requests.find(isTest));
  await sidecar.stop(Promise.resolve());
  await until(() => socket.destroyed);
  await sleep(100);
  expect(api.requests.filter(isTest)).toHaveLength(1);
});

test('the simulator closes a share of its documents, and can block everything', async () => {
  const simulator = await spawnSimulator(['--endless', '--closed-share', '30%']);
  const sidecar = await runSidecar(simulator);
  const crawl = async () => (await times(100, (id) => sidecar.call(`/documents/${id}`))).map(({ status }) => status);
  const first = await crawl();
  const closed = first.filter((status) => status === 401).length;
  expect(new Set(first)).toEqual(new Set([200, 401]));
  expect(closed).toBeGreaterThan(15);
  expect(closed).toBeLessThan(45);
  expect(await crawl()).toEqual(first);
  await simulator.tell({ blocked: true });
  const { status, headers } = await call(`${sidecar.url}/search`);
  expect({ status, contentType: headers['content-type'] }).toEqual({
    status: 403,
    contentType: expect.stringContaining('html'),
  });
});

test('a closed document is sent three times at most while other documents always answer 503', async () => {
  const { api, sidecar } = await proxyTo((req, res) =>
    req.url === '/broken' ? res.writeHead(503).end() : closing()(req, res),
  );
  let count = 0;
  const traffic = setInterval(() => sidecar.call(count++ % 10 < 3 ? '/broken' : '/open').catch(() => {}), 10);
  afterwards(() => clearInterval(traffic));
  await until(() => count > 30);
  await request(sidecar.url).get('/closed').expect(401);
  expect({ sends: api.requests.filter(({ url }) => url === '/closed').length }).toHaveAtMost('sends', 3);
});

test('without a test path, nothing but 403 does not count as served', async () => {
  const { sidecar } = await proxyTo((_req, res) => res.writeHead(403).end(), {
    LI_TEST_PATH: 'off',
    LI_RETRY_TIMEOUT: '0',
  });
  for (let round = 0; round < 5; round++) await sidecar.call('/x');
  expect(await sidecar.metric('api_last_served_timestamp_seconds')).toBe(0);
  expect((await sidecar.admin('/status')).json.accounts[0].api).toMatchObject({ state: 'unknown', lastServedAt: null });
});
