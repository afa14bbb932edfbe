// Makes each thing that /status and the gauges describe fail, and sees that they say so.
import { writeFileSync } from 'node:fs';
import request from 'supertest';
import { tempFile } from '../support/files.js';
import { call, connect, open } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { gate, times, until } from '../support/wait.js';

const NO_RETRIES = { LI_RETRY_TIMEOUT: '0' };
const answering = (status) => (_req, res) => sendJson(res, status, {});
const statusOf = async (sidecar) => (await request(sidecar.adminUrl).get('/status').expect(200)).body;
const failing = (sidecar) => until(() => sidecar.metric('api_failing'));
const accountOf = async (sidecar) => (await statusOf(sidecar)).accounts[0];
const ageOf = (moment, { time }) => (Date.parse(time) - Date.parse(moment)) / 1000;
const gauges = async (sidecar, ...names) =>
  Object.fromEntries(await Promise.all(names.map(async (name) => [name, await sidecar.metric(name)])));

async function send(sidecar, count, path = '/search') {
  for (let sent = 0; sent < count; sent++) await sidecar.call(path);
}

/** The parts that are blamed, with how badly. */
const blamed = ({ parts }) =>
  Object.fromEntries(Object.entries(parts).filter(([, state]) => !['ok', 'unknown', 'off'].includes(state)));

/** An API that answers nothing until `release` opens. */
async function held(env, options) {
  const release = gate();
  return { release, ...(await proxyTo((req, res) => release.then(() => accept(req, res)), env, options)) };
}

describe('the API', () => {
  test('is failing when apps keep hanging up on its silence', async () => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo(() => {}, { ...NO_RETRIES, LI_TEST_PATH: 'off' }, { clock });
    const apps = await times(3, () => connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n'));
    await until(() => api.requests.length === 3);
    clock.skip(3000);
    for (const { socket } of apps) socket.destroy();
    await failing(sidecar);
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'degraded',
      findings: [{ cause: expect.stringContaining('silent') }],
    });
  });

  test('is not known without traffic, is not called to find out, and is remembered as last seen', async () => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo(accept, {}, { clock });
    const fresh = await statusOf(sidecar);
    expect(fresh).toMatchObject({ health: 'healthy', summary: expect.stringContaining('API is not known') });
    expect(fresh.parts).toEqual({ app: 'unknown', sidecar: 'ok', credentials: 'ok', redis: 'off', vendor: 'unknown' });
    expect(fresh.accounts[0].api).toEqual({
      state: 'unknown',
      lastServedAt: null,
      servedInLastMinute: 0,
      lastFailure: null,
      speed: null,
      overdue: 0,
    });
    expect(await sidecar.metric('api_last_served_timestamp_seconds')).toBe(0);

    await send(sidecar, 1);
    expect(await statusOf(sidecar)).toMatchObject({
      summary: expect.stringMatching(/^Nothing is wrong/),
      parts: { app: 'ok', vendor: 'ok' },
    });

    clock.skip(600_000);
    const later = await statusOf(sidecar);
    expect(later).toMatchObject({ health: 'healthy', parts: { vendor: 'unknown' } });
    expect(later.summary).toMatch(/not known.*last served a request at .* \(10m ago\)/);
    expect(ageOf(later.accounts[0].api.lastServedAt, later) / 60).toBeCloseTo(10, 0);
    expect((Date.now() / 1000 - (await sidecar.metric('api_last_served_timestamp_seconds'))) / 60).toBeCloseTo(10, 0);
    expect(api.requests).toHaveLength(1);
  });

  test.each(
    [
      ['answers 503', answering(503), /answers 503/, /tell Legal Intelligence/],
      ['answers 500', answering(500), /answers 500/, /tell Legal Intelligence/],
      ['is behind a firewall', answering(403), /answers 403/, /firewall/],
      ['throttles', answering(429), /answers 429/, /LI_RATE_LIMIT/],
      ['resets connections', (req) => req.socket.destroy(), /closed the connection/, /try again/],
      ['is silent', () => {}, /was silent/, /tell Legal Intelligence/, { LI_UPSTREAM_TIMEOUT: '100ms' }],
    ].map(([name, onRequest, cause, advice, env]) => ({ name, onRequest, cause, advice, env })),
  )('degrades the health, but no probe, when it $name', async ({ onRequest, cause, advice, env }) => {
    const { sidecar } = await proxyTo(onRequest, { ...NO_RETRIES, ...env });
    await times(4, () => sidecar.call('/search'));
    await failing(sidecar);
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({
      health: 'degraded',
      blamed: { vendor: 'degraded' },
    });
    expect(status.summary).toMatch(/^The API has been failing most requests since [^.]* UTC/);
    expect(status).toMatchObject({ summary: expect.stringMatching(advice), appAffected: true });
    expect(status.accounts[0].api).toMatchObject({
      state: 'failing',
      lastFailure: { cause: expect.stringMatching(cause) },
    });
    expect(await sidecar.metric('api_failing')).toBe(1);
    for (const probe of ['/livez', '/startupz', '/readyz']) expect((await sidecar.admin(probe)).status).toBe(200);
  });

  test('is not said to serve while it keeps every request waiting', async () => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo(accept, {}, { clock });
    await send(sidecar, 1);
    api.onRequest = () => {};
    connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await until(() => api.requests.length === 2);
    clock.skip(3000);
    const { summary, parts } = await statusOf(sidecar);
    expect(summary).toMatch(/1 request is in flight, and the API may be slow: it last served/);
    expect(parts.vendor).toBe('unknown');
  });

  test('is not called slow for a request that is new, or for a download that flows', async () => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo((req, res) => req.url === '/download' && res.write('x'), {}, { clock });
    await open(`${sidecar.url}/download`);
    clock.skip(4000);
    connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await until(() => api.requests.length === 2);
    expect(await statusOf(sidecar)).toMatchObject({
      summary: expect.stringMatching(/^Nothing is wrong/),
      parts: { vendor: 'ok' },
    });
  });

  test('is called slow, with the time, while over a quarter of its responses take seconds', async () => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo((req, res) => accept(req, res, clock.skip(6000)), {}, { clock });
    await send(sidecar, 3);
    const status = await statusOf(sidecar);
    expect(status).toMatchObject({ health: 'healthy', appAffected: false });
    expect(blamed(status)).toEqual({ vendor: 'notice' });
    expect(status.summary).toMatch(/^The API is slow, and takes 6(\.\d)?s to answer/);
    expect((await sidecar.admin('/')).text).toMatch(
      /<h1>Healthy, but the API is slow.*Slow\..*began within <b>6(\.\d)?s/s,
    );
    expect(await sidecar.metric('api_slow')).toBe(1);
    expect(Math.floor(await sidecar.metric('api_response_seconds'))).toBe(6);

    api.onRequest = accept;
    await send(sidecar, 6);
    expect(await sidecar.metric('api_slow')).toBe(1);
    await send(sidecar, 3);
    expect({ findings: (await statusOf(sidecar)).findings, apiSlow: await sidecar.metric('api_slow') }).toEqual({
      findings: [],
      apiSlow: 0,
    });
    expect((await accountOf(sidecar)).api.speed).toMatchObject({ calls: 12, slow: false });
  });

  test('is healthy when one search that always gets 500 is the only traffic', async () => {
    const onRequest = (req, res) => sendJson(res, req.url.includes('odd') ? 500 : 200, {});
    const { sidecar } = await proxyTo(onRequest, { LI_RETRY_TIMEOUT: '300ms' });
    await until(async () => {
      await sidecar.call('/search?q=odd');
      expect((await statusOf(sidecar)).health).toBe('healthy');
      return sidecar.metric('test_calls_total', { outcome: 'served' });
    });
    expect((await accountOf(sidecar)).api.state).toBe('ok');
  });

  test('that refuses every token of one subsite is said to, although it serves another', async () => {
    const onRequest = (req, res) => sendJson(res, req.headers['x-subsitecode'] === 'B' ? 401 : 200, {});
    const { sidecar } = await proxyTo(onRequest, { LI_SUBSITE: 'A,B', LI_RETRY_TIMEOUT: '300ms' });
    const status = await until(async () => {
      await sidecar.call('/search', { headers: { 'X-SubSiteCode': 'B' } });
      await sidecar.call('/search');
      const status = await statusOf(sidecar);
      return status.appAffected && status;
    });
    expect({ health: status.health, summary: status.summary }).toEqual({
      health: 'degraded',
      summary: expect.stringContaining('every token for subsite B'),
    });
    await request(sidecar.adminUrl).get('/readyz').expect(200);
  });

  test('is told as out of reach when no connection can be made', async () => {
    const { api, sidecar } = await proxyTo(accept, NO_RETRIES);
    api.close();
    await send(sidecar, 4);
    await failing(sidecar);
    expect(await sidecar.metric('test_calls_total')).toBe(0);
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'degraded',
      summary: expect.stringMatching(/^The API has been out of reach since/),
      findings: [{ part: 'vendor', cause: expect.stringContaining('ECONNREFUSED') }],
    });
    expect(await sidecar.metric('upstream_connections')).toBe(0);
  });

  test('degrades the health when it refuses every token', async () => {
    const { api, sidecar } = await proxyTo(accept, NO_RETRIES);
    await send(sidecar, 1);
    api.onRequest = answering(401);
    await send(sidecar, 5);
    await failing(sidecar);
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'degraded',
      summary: expect.stringContaining('check LI_SUBSITE and the subscription'),
    });
  });

  test('is dated from the first failure, and healthy again after its recovery', async () => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo(answering(503), NO_RETRIES, { clock });
    for (let round = 0; round < 3; round++) {
      await send(sidecar, 4);
      await failing(sidecar);
      clock.skip(40_000);
    }
    const during = await statusOf(sidecar);
    expect(ageOf(during.findings[0].since, during) / 60).toBeCloseTo(2, 0);

    api.onRequest = accept;
    await send(sidecar, 1);
    expect(await statusOf(sidecar)).toMatchObject({ health: 'healthy', findings: [], parts: { vendor: 'ok' } });
    expect(await sidecar.metric('api_failing')).toBe(0);
  });

  test('is no longer called failing a minute after the last request', async () => {
    const clock = skippingClock();
    const { sidecar } = await proxyTo(answering(503), NO_RETRIES, { clock });
    await send(sidecar, 4);
    await failing(sidecar);
    clock.skip(60_000);
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'healthy',
      summary: expect.stringMatching(/4 of the last 4 requests have failed \(503\)/),
      accounts: [{ api: { state: 'unknown', lastFailure: { cause: 'The API answers 503.' } } }],
    });
  });

  test.each([
    ['one stray 502', 502, 1],
    ['documents that are not there', 404, 6],
    ['forbidden documents', 403, 6],
    ['a document that is refused with 401', 401, 6],
  ])('stays healthy through %s', async (_name, code, count) => {
    const onRequest = (req, res) => sendJson(res, req.url === '/documents/1' ? code : 200, {});
    const { sidecar } = await proxyTo(onRequest, NO_RETRIES);
    await send(sidecar, 1, '/documents/open');
    await send(sidecar, count, '/documents/1');
    await send(sidecar, 1);
    expect(await statusOf(sidecar)).toMatchObject({ health: 'healthy', findings: [], parts: { vendor: 'ok' } });
  });
});

describe('retries', () => {
  test('that hide trouble are counted and mentioned, and the sidecar stays healthy', async () => {
    const { api, sidecar } = await proxyTo();
    await send(sidecar, 5);
    api.onRequest = (_req, res) => sendJson(res, api.requests.length <= 7 ? 503 : 200, {});
    await times(2, () => sidecar.call('/search'));
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({
      health: 'healthy',
      blamed: { vendor: 'notice' },
    });
    expect(status.accounts[0].requests).toMatchObject({ retries: 2, saved: 2, givenUp: 0 });
    expect(await gauges(sidecar, 'retries_total', 'requests_saved_total', 'api_failing')).toEqual({
      retries_total: 2,
      requests_saved_total: 2,
      api_failing: 0,
    });
  });

  test('that do not fit count the request as given up, and not as saved', async () => {
    const { sidecar } = await proxyTo((_req, res) => sendJson(res, 503, {}, { 'Retry-After': '60' }));
    await send(sidecar, 1);
    expect((await accountOf(sidecar)).requests).toMatchObject({ retries: 0, saved: 0, givenUp: 1 });
    expect(await sidecar.metric('requests_given_up_total', { reason: 'window' })).toBe(1);
  });
});

describe('the token', () => {
  test('that is rejected is blamed on the credentials', async () => {
    const simulator = await runSimulator({ clientSecret: 'other' });
    const sidecar = await runSidecar(simulator, {}, { ready: false });
    await sidecar.logged('credentials rejected');
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({
      health: 'down',
      blamed: { credentials: 'down' },
    });
    expect(status.summary).toMatch(/has no token.*rejecting the credentials since .*: check .*LI_CLIENT_SECRET/);
    expect(status.accounts[0]).toMatchObject({
      tokens: [{ valid: false, issuedAt: null, expiresAt: null, error: { rejected: true } }],
      recentCalls: [{ outcome: 'rejected' }],
    });
    expect(
      await gauges(sidecar, 'credentials_rejected', 'token_consecutive_failures', 'token_expiry_timestamp_seconds'),
    ).toEqual({ credentials_rejected: 1, token_consecutive_failures: 1, token_expiry_timestamp_seconds: 0 });
  });

  test('that is revoked and cannot be renewed is not called valid, and the vendor is blamed until it can', async () => {
    const simulator = await runSimulator();
    const sidecar = await runSidecar(simulator, NO_RETRIES);
    simulator.behaviour.tokenStatus = 503;
    simulator.tokens.revoke();
    await send(sidecar, 1);
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({ health: 'down', blamed: { vendor: 'down' } });
    expect({
      readyz: (await sidecar.admin('/readyz')).status,
      expiry: await sidecar.metric('token_expiry_timestamp_seconds'),
    }).toEqual({ readyz: 503, expiry: 0 });
    expect(status.summary).toMatch(/only a token that the API refuses, as the token endpoint has been failing since/);
    expect(status.accounts).toMatchObject([{ tokens: [{ valid: false, refused: true }] }]);
    expect((await sidecar.admin('/')).text).toContain('LI: the API refuses the token');
    expect(await gauges(sidecar, 'token_refused', 'credentials_rejected')).toEqual({
      token_refused: 1,
      credentials_rejected: 0,
    });
    expect(await sidecar.metric('token_consecutive_failures')).toBeGreaterThan(0);

    simulator.behaviour.tokenStatus = null;
    await until(async () => (await statusOf(sidecar)).health === 'healthy');
    expect(await gauges(sidecar, 'token_refused', 'token_consecutive_failures')).toEqual({
      token_refused: 0,
      token_consecutive_failures: 0,
    });
  });

  test('that still works while its renewal fails is called the last one', async () => {
    const api = await scriptedApi();
    const LI_CLIENT_SECRET_FILE = tempFile('secret', 'old');
    const sidecar = await runSidecar(api, { LI_CLIENT_SECRET: '', LI_CLIENT_SECRET_FILE });
    api.onToken = (res) => sendJson(res, 503, {});
    writeFileSync(LI_CLIENT_SECRET_FILE, 'new');
    await sidecar.logged('token call failed');
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'degraded',
      appAffected: false,
      summary: expect.stringMatching(/^Subsite LI is on its last token, as the token endpoint has been failing since/),
      accounts: [{ tokens: [{ valid: true, refused: false }] }],
    });
  });

  test('that has not come yet leaves the credentials not known', async () => {
    const sidecar = await runSidecar(await scriptedApi(accept, { onToken() {} }), {}, { ready: false });
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'down',
      summary: expect.stringContaining('waiting for a token since'),
      parts: { credentials: 'unknown' },
    });
  });
});

describe('the sidecar', () => {
  test('shows requests in flight, their connections, the queue for one, and the bodies that it keeps', async () => {
    // One of the three connections is kept for token calls.
    const { api, sidecar, release } = await held({ LI_MAX_CONNECTIONS: '3' });
    const responses = times(5, () => sidecar.call('/search', { method: 'POST', body: 'x'.repeat(1000) }));
    await until(async () => api.requests.length === 2 && (await accountOf(sidecar)).connections.waiting === 3);
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({
      health: 'healthy',
      blamed: { sidecar: 'notice' },
    });
    expect(status.summary).toMatch(/^3 requests are waiting for a connection.*LI_MAX_CONNECTIONS/);
    expect(status.accounts[0]).toMatchObject({ connections: { open: 2, limit: 3 }, requests: { inFlight: 5 } });
    const levels = ['requests_in_flight', 'requests_waiting_for_connection'];
    expect(await gauges(sidecar, ...levels, 'upstream_connections')).toEqual({
      requests_in_flight: 5,
      requests_waiting_for_connection: 3,
      upstream_connections: 2,
    });
    expect(await sidecar.metric('replay_buffer_bytes')).toBeGreaterThanOrEqual(2000);

    release.open();
    await responses;
    await sidecar.inFlightIs(0);
    expect(await gauges(sidecar, ...levels, 'replay_buffer_bytes')).toEqual({
      requests_in_flight: 0,
      requests_waiting_for_connection: 0,
      replay_buffer_bytes: 0,
    });
    expect((await statusOf(sidecar)).findings).toEqual([]);
  });

  test('is degraded from when it is first overloaded until half a minute after the last time', async () => {
    const clock = skippingClock();
    const { api, sidecar, release } = await held({}, { clock, limits: { requestsInFlight: 1 } });
    const first = sidecar.call('/search');
    await until(() => api.requests.length);
    for (let round = 0; round < 6; round++) {
      await send(sidecar, 1);
      clock.skip(20_000);
    }
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({
      health: 'degraded',
      blamed: { sidecar: 'degraded' },
    });
    expect(status.summary).toMatch(/overloaded/);
    expect(ageOf(status.findings[0].since, status) / 60).toBeCloseTo(2, 0);

    release.open();
    await first;
    clock.skip(10_000);
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'healthy',
      accounts: [{ lastErrors: [{ code: 'overloaded', detail: expect.stringContaining('in flight') }] }],
    });
  });

  test('still shows a wait for the rate limit once the queue is empty', async () => {
    const { sidecar } = await proxyTo(accept, { LI_RATE_LIMIT: '1/s' });
    await sidecar.call('/search');
    expect((await statusOf(sidecar)).accounts[0].pacing.lastWait).toBeNull();
    await times(2, () => sidecar.call('/search'));
    const { waiting, lastWait } = (await statusOf(sidecar)).accounts[0].pacing;
    expect(waiting).toBe(0);
    expect(lastWait.milliseconds).toBeGreaterThan(500);
    expect((await call(sidecar.adminUrl)).text).toContain('Last wait at');
  });

  test('shows its queue, and is degraded when that is full', async () => {
    const { sidecar } = await proxyTo(accept, { LI_RATE_LIMIT: '1/min', LI_QUEUE_TIMEOUT: '90s' });
    await send(sidecar, 1);
    const waiter = connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await until(() => sidecar.metric('queue_length'));
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'healthy',
      summary: expect.stringMatching(/^1 request is waiting for a turn/),
      accounts: [{ pacing: { limit: 1, periodSeconds: 60, waiting: 1 } }],
    });

    await send(sidecar, 1);
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({
      health: 'degraded',
      blamed: { sidecar: 'degraded' },
    });
    expect(status.summary).toMatch(/queue has been full.*LI_RATE_LIMIT/);
    waiter.socket.destroy();
    await until(async () => (await sidecar.metric('queue_length')) === 0);
  });

  test('says that it is stopping', async () => {
    const { api, sidecar, release } = await held();
    const response = sidecar.call('/search');
    await until(() => api.requests.length);
    const stopped = sidecar.stop();
    expect(await statusOf(sidecar)).toMatchObject({ health: 'stopping', summary: expect.stringContaining('to stop') });
    await request(sidecar.adminUrl).get('/readyz').expect(503);
    release.open();
    await Promise.all([response, stopped]);
  });
});

describe('the app', () => {
  test.each([
    ['access_denied', { headers: { Origin: 'https://elsewhere.example' } }],
    ['unknown_subsite', { headers: { 'X-SubSiteCode': 'confidential' } }],
    ['method_not_allowed', { method: 'TRACE' }],
    ['bad_request', { headers: { Expect: 'confidential' } }],
  ])('is blamed for %s, which leaves the sidecar healthy and is not quoted', async (code, options) => {
    const { sidecar } = await proxyTo();
    await sidecar.call('/search?q=confidential', options);
    const status = await statusOf(sidecar);
    expect({ health: status.health, blamed: blamed(status) }).toEqual({ health: 'healthy', blamed: { app: 'notice' } });
    expect(status.accounts[0].lastErrors).toMatchObject([{ code }]);
    expect(JSON.stringify(status)).not.toMatch(/confidential|elsewhere/);
  });

  test('has its logins and its forwarded requests counted apart, without those that were refused', async () => {
    const { sidecar } = await proxyTo();
    for (const path of ['/token', '//token']) await sidecar.call(path, { method: 'POST', body: 'grant_type=x' });
    await send(sidecar, 3);
    await sidecar.call('/search', { method: 'TRACE' });
    await sidecar.inFlightIs(0);
    expect((await accountOf(sidecar)).requests).toMatchObject({ forwarded: 3, localLogins: 2 });
    expect(await sidecar.metric('requests_total', { route: '/token' })).toBe(2);
  });
});

test('with several faults, the worst comes first and names its account', async () => {
  const broken = await runSimulator({ apiStatus: 503 });
  const accounts = [
    { name: 'north', listen: '127.0.0.1:0', upstreamUrl: broken.url },
    { name: 'south', listen: '127.0.0.1:0', clientId: 'x', clientSecret: 'y' },
  ];
  const LI_CONFIG = tempFile('li.json', JSON.stringify({ accounts }));
  const sidecar = await runSidecar(await runSimulator(), { ...NO_RETRIES, LI_CONFIG }, { ready: false });
  await Promise.all([send(sidecar, 4), call(`${sidecar.urls[1]}/search`), sidecar.call('/', { method: 'TRACE' })]);
  const { summary, findings } = await statusOf(sidecar);
  expect(summary).toMatch(/^In account south, subsite LI has no token/);
  expect(findings.map(({ account, part }) => `${account} ${part}`)).toEqual([
    'south credentials',
    'north vendor',
    'north app',
  ]);
  expect(await sidecar.metric('api_failing', { account: 'south' })).toBe(0);
});
