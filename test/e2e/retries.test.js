import { randomBytes } from 'node:crypto';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import request from 'supertest';
import { certificate } from '../support/certificate.js';
import { connect, freePort, open } from '../support/http.js';
import { retimedClock, runSidecar } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { gate, sleep, until } from '../support/wait.js';

// These show recovery on real sockets. unit/retries.test.js has the cases that take long, on a fake clock.

const MiB = 1024 * 1024;
const SHORT = { LI_RETRY_TIMEOUT: '700ms' };
const status = (code, headers) => (_req, res) => res.writeHead(code, headers).end(`${code}`);
const reset = (req) => req.socket.resetAndDestroy();
/** Meets each request with the next handler, and accepts those after the last. */
const inOrder =
  (...handlers) =>
  (req, res) =>
    (handlers.shift() ?? accept)(req, res);
const tokensOf = ({ requests }) =>
  requests.map(({ headers }) => headers.authorization.replace('Bearer token-', '')).join();

test('mixed faults in one request are all survived, and counted', async () => {
  const { api, sidecar } = await proxyTo(inOrder(status(503), status(401), reset, reset));
  api.onToken = (res) => (api.tokenCalls.length === 2 ? sendJson(res, 503, {}) : api.grant(res));
  const body = randomBytes(100_000);
  expect((await sidecar.call('/x', { method: 'PUT', body })).text).toBe('ok');
  expect(tokensOf(api)).toBe('1,1,3,3,3');
  expect(api.requests.at(-1).body).toHaveBytes(body);
  for (const reason of ['unavailable', 'no_token', 'reset'])
    expect(await sidecar.metric('retries_total', { reason })).toBe(1);
  expect({
    replays: await sidecar.metric('replays_total'),
    requestsSaved: await sidecar.metric('requests_saved_total'),
  }).toEqual({ replays: 2, requestsSaved: 1 });
  expect({ requests: await sidecar.metric('requests_total'), errors: await sidecar.metric('errors_total') }).toEqual({
    requests: 1,
    errors: 0,
  });
});

test.each([
  ['POST', 503, {}],
  ['PATCH', 502, {}],
  ['GET', 408, { 'Retry-After': '30' }],
  ['GET', 500, {}],
  ['GET', 429, {}],
  ['GET', 503, { 'Retry-After': '30' }],
])('a %s that gets %d with %j is sent once', async (method, code, headers) => {
  const { api, sidecar } = await proxyTo(status(code, headers));
  expect({ text: (await sidecar.call('/x', { method })).text, apiCalls: api.requests.length }).toEqual({
    text: `${code}`,
    apiCalls: 1,
  });
});

test.each([408, 520, 522, 524])('a GET that gets %d once is served, and a POST is not sent again', async (code) => {
  const { api, sidecar } = await proxyTo(inOrder(accept, status(code), accept, status(code)));
  await sidecar.call('/warm');
  await request(sidecar.url).get('/x').expect(200);
  await request(sidecar.url).post('/x').expect(code);
  expect(api.requests).toHaveLength(4);
  if (code === 408) expect(api.requests[2].socket).not.toBe(api.requests[1].socket);
});

describe('an API that dies after its head', () => {
  const dies = (headers, end) => (req, res) => {
    res.writeHead(200, { 'X-Try': 'first', ...headers }).flushHeaders();
    setTimeout(() => req.socket[end](), 20);
  };
  // The sidecar holds a head back for 200 ms, which a stall could let run out before the API dies.
  const holdingLonger = { clock: retimedClock(200, 5000) };

  test.each([
    [{}, 'resetAndDestroy'],
    [{ 'Content-Length': 100 }, 'resetAndDestroy'],
    [{ 'Content-Length': 100 }, 'end'],
  ])('with %j, by %s, is asked again, and the app sees nothing of the first response', async (headers, end) => {
    const { sidecar } = await proxyTo(inOrder(dies(headers, end)), {}, holdingLonger);
    const response = await sidecar.call('/x');
    expect({ status: response.status, text: response.text, tryHeader: response.headers['x-try'] }).toEqual({
      status: 200,
      text: 'ok',
      tryHeader: undefined,
    });
    expect({
      resetRetries: await sidecar.metric('retries_total', { reason: 'reset' }),
      errors: await sidecar.metric('errors_total'),
    }).toEqual({ resetRetries: 1, errors: 0 });
  });

  test('does not get a POST again', async () => {
    const { api, sidecar } = await proxyTo(inOrder(dies({}, 'resetAndDestroy')));
    await expect(sidecar.call('/x', { method: 'POST' })).rejects.toThrow();
    expect(api.requests).toHaveLength(1);
  });

  test('every time gives 502', async () => {
    const { sidecar } = await proxyTo(dies({}, 'resetAndDestroy'), SHORT, holdingLonger);
    const { body } = await request(sidecar.url).get('/x').expect(502);
    expect(body.code).toBe('upstream_unreachable');
  });

  test.each([0, 50])('is not a stream that is slow to begin, whose head the app gets (%d ms)', async (delay) => {
    const page = new PassThrough();
    const { sidecar } = await proxyTo((_req, res) => {
      res.writeHead(200).flushHeaders();
      page.pipe(res);
      if (delay) setTimeout(() => page.write('early, '), delay);
    });
    const response = await open(sidecar.url);
    page.end('late');
    expect(await text(response)).toBe(delay ? 'early, late' : 'late');
  });
});

test('a 429 is sent again no sooner than its Retry-After', async () => {
  const { api, sidecar } = await proxyTo(inOrder(status(429, { 'Retry-After': '1' })));
  await request(sidecar.url).get('/x').expect(200);
  expect(api.requests[1].at - api.requests[0].at).toBeGreaterThanOrEqual(1000);
});

test.each([
  ['a GET', {}],
  ['a POST', { method: 'POST', body: 'b' }],
  ['an upload too large to keep', { method: 'POST', body: Buffer.alloc(2 * MiB) }],
])('%s succeeds when the port is closed for a moment', async (_what, options) => {
  const port = await freePort();
  const tokens = await scriptedApi();
  const sidecar = await runSidecar({ url: `http://127.0.0.1:${port}` }, { LI_TOKEN_URL: `${tokens.url}/token` });
  const response = sidecar.call('/x', options);
  await until(async () => (await sidecar.metric('retries_total', { reason: 'connect' })) > 0);
  const api = await scriptedApi(accept, { port });
  expect((await response).status).toBe(200);
  expect(api.requests.map(({ body }) => body.length)).toEqual([options.body?.length ?? 0]);
});

test('a held response gives its memory back, so that later ones free their connection too', async () => {
  const busy = (_req, res) => res.writeHead(503).end('x'.repeat(1500));
  const limits = { heldResponseBytesTotal: 3000 };
  const { api, sidecar } = await proxyTo(inOrder(busy, accept, busy, accept, busy), {}, { limits });
  for (const path of ['/a', '/b', '/c']) await request(sidecar.url).get(path).expect(200);
  expect(api.requests).toHaveLength(6);
  expect(new Set(api.requests.map(({ socket }) => socket)).size).toBe(1);
});

test('a body too large to keep is not sent again', async () => {
  const { api, sidecar } = await proxyTo((req, res) => req.resume().on('end', () => status(503)(req, res)));
  const response = await sidecar.call('/x', { method: 'PUT', body: Buffer.alloc(MiB + 1) });
  expect({ status: response.status, apiCalls: api.requests.length }).toEqual({ status: 503, apiCalls: 1 });
});

test('a certificate that does not verify is not tried again', async () => {
  const api = await scriptedApi(accept, { tls: await certificate() });
  const sidecar = await runSidecar(api, { LI_TOKEN_URL: `${(await scriptedApi()).url}/token` });
  await request(sidecar.url).get('/x').expect(502);
  expect(await sidecar.metric('retries_total')).toBe(0);
});

test('with LI_RETRY_TIMEOUT=0 nothing is retried', async () => {
  const { api, sidecar } = await proxyTo(inOrder(status(503)), { LI_RETRY_TIMEOUT: '0' });
  await request(sidecar.url).get('/x').expect(503);
  expect(api.requests).toHaveLength(1);
});

describe('when a request gives up', () => {
  test.each([0, 100, 60_000, 3 * MiB])('the app gets the last response whole, with its %d bytes', async (size) => {
    const body = randomBytes(size);
    const tries = [];
    const { sidecar } = await proxyTo((req, res) => {
      // A window after the first failure comes a test call. A large response may still be on its way then.
      if (req.url !== '/x') return accept(req, res);
      tries.push(req.socket);
      res.writeHead(503, 'Later', ['Set-Cookie', 'a', 'Set-Cookie', 'b', 'X-Try', `${tries.length}`]).write(body);
      res.addTrailers({ 'X-End': 'yes' });
      res.end();
    }, SHORT);
    const { status, headers, trailers, body: received } = await sidecar.call('/x');
    expect(tries.length).toBeGreaterThan(1);
    expect(headers).toMatchObject({ 'set-cookie': ['a', 'b'], 'x-try': `${tries.length}` });
    expect({ status, trailers, size: received.length, isSame: received.equals(body) }).toEqual({
      status: 503,
      trailers: { 'x-end': 'yes' },
      size,
      isSame: true,
    });
    expect(await sidecar.metric('requests_given_up_total', { reason: 'window' })).toBe(1);
    // The last connection is kept, and no other is left open behind an unread response.
    await until(() => tries.every((socket) => socket.destroyed === (socket !== tries.at(-1))));
  });

  test.each([0, 100, 60_000, 3 * MiB])(
    'after a pause, because its permit would come too late, so it does with %d',
    async (size) => {
      const body = randomBytes(size);
      const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(503).end(body), { LI_RATE_LIMIT: '1/min' });
      const response = await sidecar.call('/x');
      expect({ status: response.status, sends: api.requests.length }).toEqual({ status: 503, sends: 1 });
      expect(response.body).toHaveBytes(body);
    },
  );

  test('a response that is still coming in goes on to the app', async () => {
    const page = new PassThrough();
    const { sidecar } = await proxyTo((_req, res) => page.pipe(res.writeHead(503)), { LI_RATE_LIMIT: '1/min' });
    page.write('first, ');
    const response = sidecar.call('/x');
    await until(() => sidecar.metric('requests_given_up_total'));
    page.end('last');
    expect((await response).text).toBe('first, last');
  });

  test('in lasting trouble, later requests are sent once, until the API has served one', async () => {
    const { api, sidecar } = await proxyTo(status(503), SHORT);
    await until(
      async () => (await sidecar.call('/search')) && sidecar.metric('requests_given_up_total', { reason: 'lasting' }),
    );
    const before = api.requests.length;
    expect({ text: (await sidecar.call('/search')).text, apiCalls: api.requests.length - before }).toEqual({
      text: '503',
      apiCalls: 1,
    });
    const next = inOrder(accept, status(503));
    api.onRequest = (req, res) => (req.url === '/search' ? next : accept)(req, res);
    await request(sidecar.url).get('/search').expect(200);
    await request(sidecar.url).get('/search').expect(200);
    expect(sidecar.lines('calls to the API are failing')).toMatchObject([{ cause: 'The API answers 503.' }]);
  });
});

test.each([
  ['a pause', status(503, { 'Retry-After': '4' }), ''],
  ['a pause, behind a body', status(503, { 'Retry-After': '4' }), 'x'.repeat(200_000)],
  ['the wait for a token', status(401), ''],
])('an app that hangs up in %s ends its request at once', async (_when, onRequest, body) => {
  const { api, sidecar } = await proxyTo(onRequest);
  api.onToken = (res) => sendJson(res, 503, {}, { 'Retry-After': '4' });
  const { socket } = connect(
    sidecar.url,
    `PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
  );
  await until(() => api.requests.length);
  socket.destroy(await sleep(50));
  await sidecar.inFlightIs(0);
  expect({ apiCalls: api.requests.length, hangUps: await sidecar.metric('requests_total', { code: 499 }) }).toEqual({
    apiCalls: 1,
    hangUps: 1,
  });
  expect(await sidecar.metric('replay_buffer_bytes')).toBe(0);
});

test('a request in its window counts as in flight at shutdown', async () => {
  const { api, sidecar } = await proxyTo(inOrder(status(503), status(401)));
  const response = sidecar.call('/x');
  await until(() => api.requests.length);
  expect({ isDrained: await sidecar.stop(), status: (await response).status }).toEqual({
    isDrained: true,
    status: 200,
  });
});

test('under pacing each retry takes a permit', async () => {
  const { api, sidecar } = await proxyTo(inOrder(status(503)), { LI_RATE_LIMIT: '1/700ms' });
  await request(sidecar.url).get('/x').expect(200);
  expect(api.requests[1].at - api.requests[0].at).toBeGreaterThanOrEqual(700);
});

describe('without a token', () => {
  test('the first request waits for the second token call', async () => {
    const api = await scriptedApi(accept, {
      onToken: (res) => (api.tokenCalls.length === 1 ? sendJson(res, 500, {}) : api.grant(res)),
    });
    const sidecar = await runSidecar(api, {}, { ready: false });
    await request(sidecar.url).post('/x').expect(200);
    expect(await sidecar.metric('token_lookups_total', { result: 'waited' })).toBe(1);
  });

  test('a request does not wait for a call that hangs, once the endpoint has failed for longer than the window', async () => {
    const api = await scriptedApi(accept, { onToken: (res) => api.tokenCalls.length === 1 && sendJson(res, 500, {}) });
    const sidecar = await runSidecar(api, { ...SHORT, LI_TOKEN_TIMEOUT: '60s' }, { ready: false });
    for (const reason of ['window', 'lasting']) {
      expect((await sidecar.call('/x')).json.code).toBe('token_unavailable');
      await sleep(50);
      expect(await sidecar.metric('requests_given_up_total')).toBe(reason === 'window' ? 1 : 2);
    }
    expect(await sidecar.metric('requests_given_up_total', { reason: 'lasting' })).toBeGreaterThan(0);
  });
});

describe('a refused token', () => {
  const challenge = (value) => ({ 'WWW-Authenticate': value });

  test.each([
    [403, challenge('Bearer error="invalid_token"'), '', '1,2'],
    [400, challenge('Basic realm="x", bearer realm="api", error=invalid_token, error_description="old"'), '', '1,2'],
    [302, { Location: '/login' }, '401,302', '1,2'],
    [403, challenge('Bearer error="insufficient_scope"'), '', '1'],
    [201, challenge('Bearer error="invalid_token"'), '', '1'],
    [302, { Location: '/login' }, '', '1'],
    [401, {}, '403', '1'],
  ])('%d with %j under LI_RENEW_ON=%s is sent with the tokens %s', async (code, headers, LI_RENEW_ON, tokens) => {
    const { api, sidecar } = await proxyTo(inOrder(status(code, headers)), { LI_RENEW_ON });
    await sidecar.call('/x', { method: 'POST', body: 'b' });
    expect(tokensOf(api)).toBe(tokens);
  });

  test('that is brand new gives way to the one before it, without another token call', async () => {
    const api = await scriptedApi((req, res) =>
      (req.headers.authorization.endsWith('1') ? accept : status(401))(req, res),
    );
    api.onToken = (res) => api.grant(res, { expires_in: api.tokenCalls.length === 1 ? 10 : 3600 });
    const sidecar = await runSidecar(api, { LI_REFRESH_AT: '0.05' });
    await until(() => sidecar.metric('token_fetches_total', { trigger: 'scheduled' }));
    expect((await sidecar.call('/x', { method: 'POST', body: 'b' })).status).toBe(200);
    expect({ tokens: tokensOf(api), tokenCalls: api.tokenCalls.length }).toEqual({ tokens: '2,1', tokenCalls: 2 });
  });

  test("forbidden documents quiet neither searches nor another subsite's renewals", async () => {
    const forbidden = ['a', 'b', 'c', 'd'];
    const simulator = await runSimulator({ forbidden });
    const sidecar = await runSidecar(simulator, { LI_SUBSITE: 'LI,ACME' });
    for (const id of forbidden) await request(sidecar.url).get(`/documents/${id}`).expect(401);
    expect(simulator.counts.tokenCalls).toBe(3);
    simulator.tokens.revoke();
    await request(sidecar.url).get('/documents/1001').set({ 'X-SubSiteCode': 'ACME' }).expect(200);
    await request(sidecar.url).get('/search').expect(200);
  });

  test('a replay does not depend on the window', async () => {
    const late = gate();
    const { sidecar } = await proxyTo(
      inOrder((req, res) => late.then(() => status(401)(req, res))),
      { LI_RETRY_TIMEOUT: '50ms' },
    );
    const response = sidecar.call('/x');
    late.open(await sleep(150));
    expect((await response).status).toBe(200);
  });
});
