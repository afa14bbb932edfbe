import request from 'supertest';
import { connect } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { busiestPeriod, READ_LAG } from '../support/traffic.js';
import { accept, proxyTo, runSimulator } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';

const ROOMY = { LI_RATE_LIMIT: '100/s' };
const throttleOnce = (headers) => {
  let isFirst = true;
  return (req, res) => {
    isFirst ? res.writeHead(429, headers()).end('slow down') : accept(req, res);
    isFirst = false;
  };
};

test('the API never sees more than the rate limit, replays included', async () => {
  const simulator = await runSimulator({ rateLimit: { requests: 5, seconds: (500 - READ_LAG) / 1000 } });
  const sidecar = await runSidecar(simulator, { LI_RATE_LIMIT: '5/500ms' });
  simulator.tokens.revoke();
  const responses = await times(12, () => sidecar.call('/search'));
  expect(responses.map(({ status }) => status)).toEqual(Array(12).fill(200));
  expect(simulator.counts.apiCalls).toBeGreaterThan(12);
  expect(simulator.counts.rateLimited).toBe(0);
  expect(await sidecar.metric('queue_wait_seconds_count')).toBe(simulator.counts.apiCalls);
});

test('a request that waits out an outage gets its permit before newer ones use up the limit', async () => {
  let isOut = true;
  const response = (req, res) => (isOut ? res.writeHead(503).end() : accept(req, res));
  const { api, sidecar } = await proxyTo(response, { LI_RATE_LIMIT: '8/min', LI_QUEUE_TIMEOUT: '5s' });
  const waiting = sidecar.call('/old');
  await until(() => api.requests.length === 3);
  await sleep(100);
  isOut = false;
  const newer = [];
  while (newer.length < 5) newer.push((await sidecar.call('/new')).status);
  expect({ waiting: (await waiting).status, newer }).toEqual({ waiting: 200, newer: [200, 200, 200, 200, 429] });
});

test('a retry waits a moment past its window for a permit', async () => {
  const response = (req, res) => (api.requests.length === 1 ? res.writeHead(503).end() : accept(req, res));
  const { api, sidecar } = await proxyTo(response, { LI_RATE_LIMIT: '1/s', LI_RETRY_TIMEOUT: '800ms' });
  await request(sidecar.url).get('/x').expect(200);
});

test('the end of an outage does not cut short a pause that the API asked for', async () => {
  let isOut = true;
  const response = (req, res) => (isOut ? res.writeHead(503, { 'Retry-After': 1 }).end() : accept(req, res));
  const { api, sidecar } = await proxyTo(response, ROOMY);
  const waiting = sidecar.call('/old');
  await until(() => api.requests.length === 2);
  await sleep(100);
  isOut = false;
  await sidecar.call('/new');
  await sidecar.call('/new');
  expect((await waiting).status).toBe(200);
  expect(api.requests.map(({ url }) => url)).toEqual(['/old', '/old', '/new', '/new', '/old']);
});

test('a request that cannot make it gets 429 with Retry-After; local answers cost no rate limit', async () => {
  const { api, sidecar } = await proxyTo(accept, { LI_RATE_LIMIT: '1/min', LI_QUEUE_TIMEOUT: '30s' });
  await sidecar.call('/token', { method: 'POST' });
  await sidecar.call('/x');
  const { json, headers } = await sidecar.call('/x');
  expect(json).toMatchObject({
    status: 429,
    code: 'rate_limited',
    detail: expect.stringMatching(/^LI_RATE_LIMIT is used up.*LI_QUEUE_TIMEOUT/),
  });
  expect(Number(headers['retry-after'])).toBeGreaterThan(50);
  expect(api.requests).toHaveLength(1);
});

test('a caller that hangs up frees its place', async () => {
  const { api, sidecar } = await proxyTo(accept, { LI_RATE_LIMIT: '1/2s', LI_QUEUE_TIMEOUT: '2.1s' });
  await sidecar.call('/first');
  const { socket } = connect(
    sidecar.url,
    `POST /gone HTTP/1.1\r\nHost: localhost\r\nContent-Length: 200000\r\n\r\n${'x'.repeat(200_000)}`,
  );
  await until(async () => (await sidecar.metric('queue_length')) === 1);
  socket.destroy();
  await sidecar.inFlightIs(0);
  await sidecar.call('/last');
  expect(api.requests.map(({ url }) => url)).toEqual(['/first', '/last']);
});

test('a request that fails still gives its slot back', async () => {
  const { sidecar } = await proxyTo((_req, res) => res.destroy(), { LI_RATE_LIMIT: '1/100ms', LI_QUEUE_TIMEOUT: '2s' });
  for (let round = 0; round < 3; round++) await request(sidecar.url).post('/x').expect(502);
});

test.each([
  ['seconds', () => ({ 'Retry-After': '1' })],
  ['a date', () => ({ Date: 'Mon, 07 Nov 1994 08:00:00 GMT', 'Retry-After': 'Mon, 07 Nov 1994 08:00:01 GMT' })],
  ['nothing', () => ({})],
])('a 429 that names %s holds the whole queue, and is replayed', async (_form, headers) => {
  const { api, sidecar } = await proxyTo(throttleOnce(headers), ROOMY);
  const first = sidecar.call('/first', { method: 'POST', body: 'b' });
  await until(async () => (await sidecar.metric('queue_length')) === 1);
  expect({ second: (await sidecar.call('/second')).status, first: (await first).status }).toEqual({
    second: 200,
    first: 200,
  });
  const [throttled, ...later] = api.requests;
  expect(Math.min(...later.map(({ at }) => at)) - throttled.at).toBeGreaterThanOrEqual(1000);
  expect(`${later.find(({ url }) => url === '/first').body}`).toBe('b');
  expect(await sidecar.metric('replays_total', { reason: 'rate_limited' })).toBe(1);
});

test("a 429 whose wait does not fit is passed on as the API's, and still holds the queue", async () => {
  const { api, sidecar } = await proxyTo(
    throttleOnce(() => ({ 'Retry-After': '120' })),
    ROOMY,
  );
  expect(await sidecar.call('/x')).toMatchObject({ status: 429, text: 'slow down' });
  expect((await sidecar.call('/x')).json.code).toBe('rate_limited');
  expect(api.requests).toHaveLength(1);
});

test.each([
  ['without a rate limit', {}],
  ['with one', ROOMY],
  ['with one, and a short queue time-out', { ...ROOMY, LI_QUEUE_TIMEOUT: '100ms' }],
])('a POST that gets 429 three times is served %s', async (_how, env) => {
  const response = (req, res) =>
    api.requests.length <= 3 ? res.writeHead(429, { 'Retry-After': 0 }).end() : accept(req, res);
  const { api, sidecar } = await proxyTo(response, env);
  expect((await sidecar.call('/x', { method: 'POST', body: 'b' })).status).toBe(200);
  expect(`${api.requests[3].body}`).toBe('b');
});

test('a 429 that never ends is passed on in the end, and Retry-After: 0 causes no flood', async () => {
  const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(429, { 'Retry-After': '0' }).end('slow down'), {
    ...ROOMY,
    LI_QUEUE_TIMEOUT: '3s',
  });
  expect(await sidecar.call('/x')).toMatchObject({ status: 429, text: 'slow down' });
  expect(api.requests.length).toBeGreaterThan(1);
  expect(api.requests).toHaveAtMost('length', 7);
});

test('a request that has queued for longer than the window is still retried', async () => {
  const response = (req, res) => (api.requests.length === 3 ? res.writeHead(503).end() : accept(req, res));
  const { api, sidecar } = await proxyTo(response, { LI_RATE_LIMIT: '2/2s', LI_RETRY_TIMEOUT: '1s' });
  expect(await times(3, async () => (await sidecar.call('/x')).status)).toEqual([200, 200, 200]);
});

test('a vendor that is stricter than our limit costs no request, and the advice is to lower the limit', async () => {
  const simulator = await runSimulator({ rateLimit: { requests: 25, seconds: 1 } });
  const sidecar = await runSidecar(simulator, { LI_RATE_LIMIT: '200/min' });
  expect(await times(90, async () => (await sidecar.call('/search')).status)).toEqual(Array(90).fill(200));
  // The first wave alone earns 65.
  expect(simulator.counts).toHaveAtMost('rateLimited', 80);
  const advice = expect.stringMatching(/^Lower LI_RATE_LIMIT, or add a limit over a shorter period/);
  expect(await sidecar.logged('the API asked for a pause')).toMatchObject({ level: 'warn', advice });
  expect((await sidecar.admin('/status')).json.accounts[0].api.lastFailure).toMatchObject({
    cause: 'The API answers 429.',
    advice,
  });
});

test('all limits of a list hold, and the page shows each', async () => {
  const { api, sidecar } = await proxyTo(accept, { LI_RATE_LIMIT: '5/s,12/4s' });
  expect(await times(16, async () => (await sidecar.call('/x')).status)).toEqual(Array(16).fill(200));
  expect({ second: busiestPeriod(api.requests, 1000), fourSeconds: busiestPeriod(api.requests, 4000) }).toEqual({
    second: 5,
    fourSeconds: 12,
  });
  expect((await sidecar.admin('/')).text).toContain('At most 5 in 1s and 12 in 4s');
});

test('a long pause is told as the API asking for it, with its end, and is not blamed on our limit', async () => {
  const { sidecar } = await proxyTo(
    throttleOnce(() => ({ 'Retry-After': '21600' })),
    ROOMY,
  );
  await sidecar.call('/x');
  const { detail } = (await sidecar.call('/x')).json;
  const { summary, findings, accounts, time } = (await sidecar.admin('/status')).json;
  const told = /^The API has asked for a pause until \d{4}-\d\d-\d\d \d\d:\d\d:\d\d UTC/;
  for (const text of [detail, summary, sidecar.lines('asked for a pause')[0].detail]) expect(text).toMatch(told);
  expect(findings).toMatchObject([{ part: 'vendor', severity: 'degraded', affectsApp: true }]);
  // A pause counts as an hour at most.
  expect((Date.parse(accounts[0].pacing.pausedUntil) - Date.parse(time)) / 60_000).toBeCloseTo(60, 0);
});

test('a Retry-After that holds the Unix time of two seconds ahead pauses for that long', async () => {
  const inTwoSeconds = () => ({ 'Retry-After': Math.floor(Date.now() / 1000) + 2 });
  const { api, sidecar } = await proxyTo(throttleOnce(inTwoSeconds), ROOMY);
  await request(sidecar.url).get('/x').expect(200);
  expect(api.requests[1].at - api.requests[0].at).toBeGreaterThanOrEqual(1000);
});

test('with pacing off a 429 passes through, and holds nothing', async () => {
  const { sidecar } = await proxyTo(throttleOnce(() => ({ 'Retry-After': '20' })));
  expect({ first: (await sidecar.call('/x')).text, second: (await sidecar.call('/x')).text }).toEqual({
    first: 'slow down',
    second: 'ok',
  });
});
