// The vendor is not what we guessed. The status says what the app got, and raises no false alarm.
import { gzipSync } from 'node:zlib';
import request from 'supertest';
import { secretVolume, tempFile } from '../support/files.js';
import { connect } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator, scriptedApi } from '../support/upstreams.js';
import { gate, sleep, times, until } from '../support/wait.js';

const NO_RETRIES = { LI_RETRY_TIMEOUT: '0' };
const FAILURE = 'the app got a failure';

async function statusOf(sidecar) {
  await sidecar.inFlightIs(0);
  return (await request(sidecar.adminUrl).get('/status').expect(200)).body;
}
const pageOf = async (sidecar) => (await request(sidecar.adminUrl).get('/').expect(200)).text;

/** Different requests, one after another. Resolves to their statuses. */
async function send(sidecar, count, pathOf = (index) => `/search?q=MARK${index}`, headers = {}) {
  const statuses = [];
  while (statuses.length < count) statuses.push((await sidecar.call(pathOf(statuses.length), { headers })).status);
  return statuses;
}

test("a new user's first failed search shows at once, as a notice", async () => {
  const sidecar = await runSidecar(await runSimulator({ quirk: 'needs-version' }));
  await send(sidecar, 1);
  expect(await statusOf(sidecar)).toMatchObject({
    health: 'healthy',
    summary: expect.stringMatching(/^On \/search, the only request so far has failed \(400\).*check --path/),
    findings: [{ severity: 'notice', affectsApp: false }],
  });
});

test.each([
  ['needs-version', /\(400\)/, /check --path/],
  ['login-redirect', /\(302, a redirect\)/, /set LI_RENEW_ON=302,401/],
  ['maintenance', /\(200, a web page\)/, /check --path/],
])('searches that all meet %s degrade it, and the query shows nowhere', async (quirk, what, advice) => {
  const simulator = await runSimulator({ quirk });
  const sidecar = await runSidecar(simulator);
  await send(sidecar, 15, undefined, { Accept: 'application/json' });
  const status = await statusOf(sidecar);
  expect(status).toMatchObject({
    health: 'degraded',
    appAffected: true,
    findings: [{ route: '/search', what: expect.stringMatching(what), advice: expect.stringMatching(advice) }],
  });
  expect(status.findings[0].what).toContain('15 of the last 15');
  expect(sidecar.lines(FAILURE)).toHaveLength(15);
  expect(await sidecar.metric('route_failing', { route: '/search' })).toBe(1);
  expect(JSON.stringify([status, sidecar.logs, await pageOf(sidecar)])).not.toContain('MARK');
  await request(sidecar.adminUrl).get('/readyz').expect(200);

  simulator.behaviour.quirk = null;
  await send(sidecar, 5);
  expect(await statusOf(sidecar)).toMatchObject({ health: 'healthy', appAffected: false });
  expect(await sidecar.metric('route_failing')).toBe(0);
});

test('it is degraded while most searches fail, although some are served', async () => {
  const { api, sidecar } = await proxyTo(accept, NO_RETRIES);
  api.onRequest = (_req, res) => res.writeHead(api.requests.length % 7 === 0 ? 200 : 502).end();
  await send(sidecar, 42);
  const { health, appAffected, findings } = await statusOf(sidecar);
  expect({ health, appAffected, findings }).toMatchObject({
    health: 'degraded',
    appAffected: true,
    findings: [{ route: '/search' }],
  });
});

test('searches that all fail keep it degraded, although a document is served now and then', async () => {
  const { sidecar } = await proxyTo(
    ({ url }, res) => res.writeHead(url.startsWith('/search') ? 500 : 200).end(),
    NO_RETRIES,
  );
  for (let round = 0; round < 2; round++) {
    await send(sidecar, 10);
    await until(() => sidecar.metric('api_failing'));
    await request(sidecar.url).get('/documents/1').expect(200);
  }
  expect(await statusOf(sidecar)).toMatchObject({ health: 'degraded', findings: [{ route: '/search' }] });
});

test('a redirect that LI_RENEW_ON did not mend is not given the same advice again', async () => {
  const sidecar = await runSidecar(await runSimulator({ quirk: 'login-redirect' }), {
    ...NO_RETRIES,
    LI_RENEW_ON: '401,302',
  });
  await send(sidecar, 1);
  expect((await statusOf(sidecar)).summary).toMatch(/new tokens are redirected too/);
});

test('a response that the API breaks off is a failure', async () => {
  const { sidecar } = await proxyTo((_req, res) =>
    res.writeHead(200).write('{', () => setTimeout(() => res.destroy(), 20)),
  );
  await expect(sidecar.call('/documents/1')).rejects.toThrow('aborted');
  expect((await statusOf(sidecar)).accounts[0].recentFailures).toMatchObject([{ status: 200, fault: 'broken off' }]);
});

describe('one search in ten that gets 500', () => {
  async function flaky(env) {
    const { api, sidecar } = await proxyTo(accept, env);
    api.onRequest = (_req, res) => res.writeHead(api.requests.length % 10 === 5 ? 500 : 200).end();
    return { api, sidecar };
  }

  test('gives a notice that names the status and LI_RETRY_ON', async () => {
    const { sidecar } = await flaky();
    await send(sidecar, 40);
    const what = 'On /search, 4 of 40 requests in five minutes have failed (500)';
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'healthy',
      findings: [
        { severity: 'notice', what, advice: expect.stringContaining('set LI_RETRY_ON=408,500,502,503,504,520') },
      ],
    });
  });

  test('is not lost with LI_RETRY_ON', async () => {
    const { sidecar } = await flaky({ LI_RETRY_ON: '500,502,503,504' });
    expect(await send(sidecar, 20)).toEqual(Array(20).fill(200));
  });

  test.each([
    ['POST', '500', 500],
    ['PATCH', '5xx', 500],
    ['GET', '500', 503],
    ['GET', '500', 408],
  ])('a %s is not repeated under LI_RETRY_ON=%s after a %d', async (method, LI_RETRY_ON, status) => {
    const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(status).end(), { LI_RETRY_ON });
    await request(sidecar.url)[method.toLowerCase()]('/dossiers').expect(status);
    expect(api.requests).toHaveLength(1);
  });
});

describe('no finding is raised by', () => {
  const onRequest = ({ url }, res) => {
    const [, status = 200] = /status=(\d+)/.exec(url) ?? [];
    res.writeHead(Number(status), { 'Content-Type': url.includes('html') ? 'text/html' : 'application/json' }).end();
  };

  test.each([
    ['one 400 among 40 searches', 40, (index) => `/search?q=${index}&status=${index === 7 ? 400 : 200}`],
    ['closed documents', 15, (index) => `/documents/${index}?status=401`],
    ['forbidden documents', 15, (index) => `/documents/${index}?status=403`],
    ['withdrawn documents', 15, (index) => `/documents/${index}?status=410`],
    ['mistyped paths', 15, (index) => `/serach${index}?status=404`],
    ['documents that are web pages', 15, (index) => `/documents/${index}?html`],
    ['documents that lie elsewhere', 15, (index) => `/documents/${index}?status=302`],
    ['searches that have not changed', 15, (index) => `/search?q=${index}&status=304`],
    ['searches that ask for a web page', 15, (index) => `/search?q=${index}&html`, { Accept: 'text/html,*/*' }],
  ])('%s', async (_what, count, pathOf, ...[headers]) => {
    const { sidecar } = await proxyTo(onRequest);
    await send(sidecar, count, pathOf, headers);
    expect(await statusOf(sidecar)).toMatchObject({ health: 'healthy', findings: [] });
  });

  test('a job that is stopped, with requests in the queue, at the API and half read', async () => {
    const clock = skippingClock();
    const halfway = ({ url }, res) => url.endsWith('0') && res.write('x');
    const { api, sidecar } = await proxyTo(halfway, { LI_RATE_LIMIT: '8/min', LI_QUEUE_TIMEOUT: '5m' }, { clock });
    const workers = await times(16, (id) =>
      connect(sidecar.url, `GET /documents/${id} HTTP/1.1\r\nHost: localhost\r\n\r\n`),
    );
    await until(() => api.requests.length === 8);
    await sidecar.inFlightIs(16);
    clock.skip(1100);
    for (const { socket } of workers) socket.destroy();
    expect(await statusOf(sidecar)).toMatchObject({
      findings: [],
      accounts: [{ requests: { received: 16, failed: 0 } }],
    });
  });
});

test.each(['GET', 'HEAD', 'OPTIONS'])('one broken %s that is repeated leaves it healthy', async (method) => {
  const { sidecar } = await proxyTo(({ url }, res) => res.writeHead(url.includes('broken') ? 400 : 200).end());
  await times(30, () => sidecar.call('/search?q=broken', { method }));
  expect(await statusOf(sidecar)).toMatchObject({
    health: 'healthy',
    appAffected: false,
    accounts: [{ requests: { failed: 30 } }],
  });
});

test.each([
  ['/v3/search', '/search'],
  ['/v2.0/search', '/search'],
  ['/api/v2/search', '/search'],
  ['/nl/search', '/search'],
  ['/dossiers/search', undefined],
])('redirects of %s degrade the route %s', async (path, route) => {
  const { sidecar } = await proxyTo((_req, res) => res.writeHead(302, { Location: '/Account/Login' }).end());
  await send(sidecar, 15, (index) => `${path}?q=${index}`);
  expect((await statusOf(sidecar)).findings).toMatchObject(route ? [{ route, severity: 'degraded' }] : []);
});

test("a firewall's challenges on documents are not taken for closed documents", async () => {
  const challenge = (_req, res) => res.writeHead(403, { 'cf-mitigated': 'challenge' }).end();
  const { sidecar } = await proxyTo((req, res) => (req.url.startsWith('/documents') ? challenge : accept)(req, res));
  await send(sidecar, 15, (index) => `/documents/${index}`);
  expect(await statusOf(sidecar)).toMatchObject({
    health: 'degraded',
    findings: [{ advice: expect.stringMatching(/firewall.*add 403 to LI_RENEW_ON/) }],
  });
});

test('after a call that failed for an app that has hung up, neither headline nor summary says that all is well', async () => {
  const clock = skippingClock();
  const { api, sidecar } = await proxyTo((req, res) => req.url === '/warm' && accept(req, res), {}, { clock });
  await sidecar.call('/warm');
  await sleep(5);
  const { socket } = connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await until(() => api.requests.length === 2);
  clock.skip(5000);
  socket.destroy();
  const { summary, findings } = await statusOf(sidecar);
  expect({ summary, findings }).toEqual({ summary: expect.stringContaining('it last failed at'), findings: [] });
  expect(await pageOf(sidecar)).toContain('The last request failed');
});

describe('a recent failure', () => {
  async function failWith(body, headers, path = '/search?q=huur%C3%ABrecht+amsterdam+2026&rows=10') {
    const { sidecar } = await proxyTo((_req, res) => res.writeHead(500).end(body), { LI_ACCESS_LOG: 'true' });
    const response = await sidecar.call(path, { headers });
    const [failure] = (await statusOf(sidecar)).accounts[0].recentFailures;
    return { sidecar, response, failure };
  }
  const fault = (ErrorId) => JSON.stringify({ Message: 'MARK', ErrorId });

  test('has all its ids on one line and on the page, and the app gets the body unchanged', async () => {
    const traceId = '4bf92f3577b34da6a3ce929d0e0e4736';
    const headers = { 'X-Request-Id': 'req-4711-abc', traceparent: `00-${traceId}-00f067aa0ba902b7-01` };
    const { sidecar, response, failure } = await failWith(fault('7f3a-10'), headers);
    const ids = { requestId: 'req-4711-abc', errorId: '7f3a-10', traceId };
    const facts = { method: 'GET', route: '/search', status: 500, attempts: 1, ...ids };
    expect(response.text).toBe(fault('7f3a-10'));
    expect(failure).toMatchObject(facts);
    expect(sidecar.lines(FAILURE)).toMatchObject([{ level: 'warn', ...facts }]);
    expect(sidecar.logs.at(-1)).toMatchObject({ msg: 'request', ...ids });
    expect(await pageOf(sidecar)).toMatch(/req-4711-abc.*7f3a-10/);
  });

  test.each([
    ['XML', '<Error><ErrorId>e-1</ErrorId></Error>'],
    ['XML with a namespace', '<a:Error><a:ErrorId xmlns:a="urn:example">\n  e-1\n</a:ErrorId></a:Error>'],
    ['a compressed body', gzipSync(fault('e-1'))],
    ['the start of a long body', JSON.stringify({ ErrorId: 'e-1', StackTrace: 'x'.repeat(500_000) })],
  ])('has the ErrorId from %s', async (_form, body) => {
    expect((await failWith(body)).failure.errorId).toBe('e-1');
  });

  test('has the ErrorId of a response that was held during retries', async () => {
    const { sidecar } = await proxyTo((_req, res) => res.writeHead(503).end(fault('e-1')), {
      LI_RETRY_TIMEOUT: '500ms',
    });
    await times(8, () => sidecar.call('/search'));
    const { recentFailures } = (await statusOf(sidecar)).accounts[0];
    expect(recentFailures.map(({ errorId }) => errorId)).toEqual(Array(8).fill('e-1'));
  });

  test.each([
    '{0F8FAD5B-D9CB}',
    '0HLQ:00000001',
    '|a1b2.c3.',
    'Root=1-67891233-abcdef',
    'YWJj+ZA==',
    'YWJj/ZGVmZ2hpamtsbW5vcA==',
    '-V1StGXR8_Z5',
    '2026-12-25-9f3c',
  ])('keeps the id %s', async (id) => {
    expect((await failWith(fault(id), { 'X-Request-Id': id })).failure).toMatchObject({ requestId: id, errorId: id });
  });

  test.each([
    ['text', 'it went wrong'],
    ['markup', '<b>1</b>'],
    ['too long', 'a'.repeat(129)],
    ['a query', 'x=1&y=2'],
    ['a word of the search', 'err-Amsterdam-1'],
    ['a word of the search without its accent', 'huurerecht'],
    ['the secret', 'id-SIMULATOR_SECRET'],
    ['a piece of the secret', 'imulator-secre'],
    ['the token', 'token-1'],
    ["the document's id", 'doc-98765', '/documents/98765'],
  ])('drops an id that is %s', async (_what, id, ...[path]) => {
    const { failure } = await failWith(fault(id), { 'X-Request-Id': id }, path);
    expect(failure).toMatchObject({ status: 500, requestId: null, errorId: null });
  });

  test('is one of at most twenty, and the log tells how many it left out', async () => {
    const clock = skippingClock();
    clock.now = (
      (now) => () =>
        now() / 1000
    )(clock.now);
    const { sidecar } = await proxyTo((_req, res) => res.writeHead(400).end(), {}, { clock });
    await send(sidecar, 50);
    expect((await statusOf(sidecar)).accounts[0].recentFailures).toHaveLength(20);
    expect(sidecar.lines(FAILURE)).toHaveLength(20);
    clock.skip(1_000_000);
    await send(sidecar, 1);
    await sidecar.inFlightIs(0);
    expect(sidecar.lines(FAILURE).at(-1)).toMatchObject({ notLogged: 30 });
  });
});

test('every request is counted, also one that never reached the API', async () => {
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator, NO_RETRIES);
  await send(sidecar, 2);
  Object.assign(simulator.behaviour, { clientSecret: 'another' });
  simulator.tokens.revoke();
  await send(sidecar, 3);
  await request(sidecar.url).post('/token').expect(200);
  expect(await statusOf(sidecar)).toMatchObject({
    parts: { app: 'ok' },
    findings: [{ part: 'credentials' }],
    accounts: [{ requests: { received: 5, succeeded: 2, failed: 3, forwarded: 3, localLogins: 1 } }],
  });
});

test('with a search every two minutes, an outage is never green, and dates from its first failure', async () => {
  const clock = skippingClock();
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator, { LI_RETRY_TIMEOUT: '1200ms' }, { clock });
  await send(sidecar, 1);
  simulator.behaviour.apiStatus = 503;
  const firstAt = clock.now();
  for (let round = 0; round < 4; round++) {
    await send(sidecar, 1);
    await until(() => sidecar.metric('api_failing'));
    const { findings, time } = await statusOf(sidecar);
    expect(Date.parse(time) - Date.parse(findings[0].since)).toBeGreaterThan(clock.now() - firstAt - 5000);
    expect(findings).toMatchObject([{ advice: expect.stringContaining('quota') }]);
    clock.skip(120_000);
    expect(await pageOf(sidecar)).toMatch(/<header class="(unknown|notice)"/);
  }
  simulator.behaviour.apiStatus = null;
  await send(sidecar, 1);
  await sidecar.inFlightIs(0);
  expect(await pageOf(sidecar)).toMatch(/<header class="healthy"/);
});

test('apps that give up in the queue get a notice, from the third on', async () => {
  const clock = skippingClock();
  const { sidecar } = await proxyTo(accept, { LI_RATE_LIMIT: '1/min' }, { clock });
  await send(sidecar, 1);
  const findingsAfter = async (patience) => {
    const { socket } = connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await until(() => sidecar.metric('queue_length'));
    clock.skip(patience);
    socket.destroy();
    return (await statusOf(sidecar)).findings;
  };
  for (const patience of [4000, 4000, 200]) expect(await findingsAfter(patience)).toEqual([]);
  expect(await findingsAfter(4000)).toMatchObject([{ severity: 'notice', what: expect.stringContaining('giving up') }]);
});

test("replicas that cancel each other's tokens are told to share one through Redis", async () => {
  const simulator = await runSimulator({ cancelOld: true });
  const replicas = [await runSidecar(simulator), await runSidecar(simulator)];
  for (let index = 0; index < 10; index++)
    await request(replicas[index % 2].url)
      .get('/search')
      .expect(200);
  expect((await statusOf(replicas[0])).findings).toMatchObject([{ advice: expect.stringContaining('through Redis') }]);
});

describe('a key that is revoked', () => {
  async function withRevokedKey(env) {
    const simulator = await runSimulator({ forbidden: ['1002'] });
    const volume = secretVolume({ secret: 'simulator-secret' });
    const sidecar = await runSidecar(simulator, {
      LI_CLIENT_SECRET: '',
      LI_CLIENT_SECRET_FILE: volume.path('secret'),
      ...env,
    });
    await request(sidecar.url).get('/documents/1001').expect(200);
    simulator.behaviour.clientSecret = 'the-new-key';
    return { simulator, volume, sidecar };
  }

  test('along with its token gives 503, which can be asked again soon and at no cost to the vendor', async () => {
    const { simulator, volume, sidecar } = await withRevokedKey();
    simulator.tokens.revoke();
    const ask = (id) => request(sidecar.url).get(`/documents/${id}`).expect(503).expect('Retry-After', '5');
    expect((await ask(1001)).body).toMatchObject({
      code: 'credentials_rejected',
      detail: expect.stringMatching(/LI_CLIENT_SECRET_FILE.*needs no restart/),
    });
    const before = { ...simulator.counts };
    for (let id = 1003; id < 1020; id++) await ask(id);
    expect(simulator.counts).toEqual(before);

    volume.update({ secret: 'the-new-key' });
    await sidecar.ready();
    await request(sidecar.url).get('/documents/1001').expect(200);
    expect(await statusOf(sidecar)).toMatchObject({ health: 'healthy', findings: [] });
  });

  test('along with its token gives 503 from the second refusal on, without a test call', async () => {
    const { simulator, sidecar } = await withRevokedKey({ LI_TEST_PATH: 'off' });
    simulator.tokens.revoke();
    expect(await send(sidecar, 3, (index) => `/documents/${1003 + index}`)).toEqual([401, 503, 503]);
  });

  test('while its token still works leaves a closed document its 401', async () => {
    const { sidecar } = await withRevokedKey();
    expect(await send(sidecar, 4, (index) => `/documents/${1002 + (index % 2)}`)).toEqual([401, 200, 401, 200]);
  });

  test("is named by an account's own setting", async () => {
    const accounts = [{ name: 'a', listen: '127.0.0.1:0', clientId: 'a', clientSecretFile: tempFile('key', 'wrong') }];
    const env = { LI_CONFIG: tempFile('li.json', JSON.stringify({ accounts })) };
    const sidecar = await runSidecar(await runSimulator(), env, { ready: false });
    expect((await sidecar.logged('credentials rejected')).advice).toMatch(
      /accounts\[0\]\.clientSecretFile.*no restart/,
    );
  });
});

describe('a 429 without a number in LI_RATE_LIMIT', () => {
  test.each([1, 45])('gives the calls that were served and what the API announces (%d times)', async (times) => {
    const sidecar = await runSidecar(
      await runSimulator({ rateLimit: { requests: 37, seconds: 60 }, announceLimit: true }),
    );
    await send(sidecar, 37 + times);
    const { findings, accounts } = await statusOf(sidecar);
    const cause = expect.stringMatching(
      /served 37 of this replica's calls.*lower bound.*ratelimit-policy: "api";q=37;w=60/,
    );
    expect(findings).toMatchObject([{ cause, advice: expect.stringContaining('auto') }]);
    expect(accounts[0].observedQuota).toMatchObject({ servedInMinute: 37 });
    expect(accounts[0].api.servedInLastMinute).toBe(37);
  });

  test('counts the calls of a burst whose responses came after the 429', async () => {
    const refused = gate();
    const api = await scriptedApi(async (_req, res) => {
      if (api.requests.length > 5) res.writeHead(429, { 'X-RateLimit-Policy': 'token-1' }).end(refused.open);
      else res.end(await refused.then(() => sleep(20)));
    });
    const sidecar = await runSidecar(api);
    await times(6, () => sidecar.call('/search'));
    const announced = { 'x-ratelimit-policy': '[redacted]' };
    expect((await statusOf(sidecar)).accounts[0].observedQuota).toMatchObject({ servedInMinute: 5, announced });
  });

  test('shows no header that may repeat the query', async () => {
    const limit = { 'x-ratelimit-limit-minute': '100 calls', 'x-ratelimit-window': '60s' };
    const { sidecar } = await proxyTo(({ url }, res) =>
      res.writeHead(429, { ...limit, 'X-RateLimit-Resource': url }).end(),
    );
    await send(sidecar, 1);
    const status = await statusOf(sidecar);
    expect(status.accounts[0].observedQuota.announced).toEqual({ ...limit, 'x-ratelimit-resource': '[redacted]' });
    expect(JSON.stringify([status, sidecar.logs, await pageOf(sidecar)])).not.toContain('MARK');
  });

  test('under auto is waited out, leaves it healthy, and slows requests with Priority: u=7', async () => {
    const simulator = await runSimulator({ rateLimit: { requests: 2, seconds: 1.5 } });
    const sidecar = await runSidecar(simulator, { LI_RATE_LIMIT: 'auto' });
    await request(sidecar.url).get('/documents/1001').set('Priority', 'u=7').expect(200);
    expect(await send(sidecar, 2)).toEqual([200, 200]);
    expect(await statusOf(sidecar)).toMatchObject({
      health: 'healthy',
      findings: [{ cause: expect.stringContaining('served 2 of') }],
      accounts: [{ pacing: { backgroundPerMinute: 30, limit: null } }],
    });
    expect(await sidecar.metric('background_rate_limit')).toBe(0.5);
  });
});
