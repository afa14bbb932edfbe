import { Readable } from 'node:stream';
import request from 'supertest';
import { freePort } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { until } from '../support/wait.js';

/** A request then tells of a failed token call at once. */
const NO_WINDOW = { LI_RETRY_TIMEOUT: '0' };

async function withTokenResponse(onToken, env, options) {
  const api = await scriptedApi(undefined, { onToken });
  return { api, sidecar: await runSidecar(api, { ...NO_WINDOW, ...env }, { ready: false, ...options }) };
}
const granting = (fields) => (res, _call, api) => api.grant(res, fields);
const tokenStatus = async (sidecar) => (await sidecar.admin('/status')).json.accounts[0].tokens[0];
const AWKWARD = { LI_CLIENT_ID: 'jan+api@example.com', LI_CLIENT_SECRET: 'a+b&c=d%e é' };

test('the token call is the one that the vendor documents', async () => {
  const { api, sidecar } = await withTokenResponse(undefined, { ...AWKWARD, LI_TOKEN_PARAMS: 'scope=read write' });
  await sidecar.call('/search');
  const [{ url, form, headers, socket }] = api.tokenCalls;
  expect(url).toBe('/token');
  expect(form).toEqual({
    grant_type: 'client_credentials',
    client_id: 'jan+api@example.com',
    client_secret: 'a+b&c=d%e é',
    scope: 'read write',
  });
  expect(headers).toMatchObject({
    'content-type': 'application/x-www-form-urlencoded',
    'x-subsitecode': 'LI',
    'cache-control': 'no-cache',
    'content-length': expect.any(String),
  });
  expect(api.requests[0].headers).toMatchObject({ authorization: 'Bearer token-1', 'x-subsitecode': 'LI' });
  expect(api.requests[0].socket.remotePort).toBe(socket.remotePort);
});

test('Basic credentials are form-encoded first, and are not in the body', async () => {
  const { api, sidecar } = await withTokenResponse(undefined, { ...AWKWARD, LI_CLIENT_AUTH: 'basic' });
  await sidecar.ready();
  const [{ form, headers }] = api.tokenCalls;
  expect(atob(headers.authorization.replace('Basic ', ''))).toBe('jan%2Bapi%40example.com:a%2Bb%26c%3Dd%25e+%C3%A9');
  expect(form).toEqual({ grant_type: 'client_credentials' });
});

test.each([
  ['3600', 3600],
  [7_776_000, 7_776_000],
  [1e300, 366 * 86_400],
  [0, 300],
  [null, 300],
  [undefined, 300],
])('expires_in %j gives a life of %d s, from one call', async (expires_in, seconds) => {
  const { api, sidecar } = await withTokenResponse(granting({ expires_in }));
  await request(sidecar.url).get('/search').expect(200);
  const { issuedAt, expiresAt, nextCallAt } = await tokenStatus(sidecar);
  expect((Date.parse(expiresAt) - Date.parse(issuedAt)) / 1000).toBeCloseTo(seconds, 1);
  expect(Date.parse(nextCallAt) - Date.parse(issuedAt)).toBeGreaterThan(seconds * 399);
  expect(api.tokenCalls).toHaveLength(1);
});

test('a missing expires_in is warned of once', async () => {
  const clock = skippingClock();
  const { api, sidecar } = await withTokenResponse(granting({ expires_in: undefined }), {}, { clock, ready: true });
  clock.skip(300_000);
  await sidecar.call('/search');
  expect(api.requests[0].headers.authorization).toBe('Bearer token-2');
  expect(sidecar.logs.filter(({ msg }) => msg.includes('expires_in'))).toHaveLength(1);
});

test("a token's life counts from when it was asked for", async () => {
  const clock = skippingClock();
  const slow = (res, _call, api) => {
    clock.skip(4000);
    api.grant(res, { expires_in: 3 });
  };
  const { api, sidecar } = await withTokenResponse(slow, {}, { clock });
  const { body } = await request(sidecar.url).get('/search').expect(503);
  expect(body.detail).toMatch(/longer than the life/);
  expect(api.requests).toEqual([]);
});

test('a token of 8 KiB, in a response with a BOM, arrives whole', async () => {
  const access_token = 'x'.repeat(8192);
  const { api, sidecar } = await withTokenResponse((res) =>
    res.end(`\uFEFF${JSON.stringify({ access_token, expires_in: 60 })}`),
  );
  await sidecar.call('/search');
  expect(api.requests[0].headers.authorization).toBe(`Bearer ${access_token}`);
});

// token-responses.test.js has the many forms that a bad response can take.
test.each([
  ['{}', (res) => res.end('{}'), /access_token/],
  ['a token with a line break', granting({ access_token: 'a\r\nX: y' }), /access_token/],
  ['a life that is no number', granting({ expires_in: 'soon' }), /expires_in/],
  ['half a body', (res) => res.writeHead(200).write('{"a', () => res.destroy()), /without a whole response/],
  ['a body that stalls', (res) => res.writeHead(200).write('{'), /timed out/],
  ['silence', () => {}, /timed out: no response/],
  ['500', (res) => sendJson(res, 500, { Code: 'C', Message: 'M', ErrorId: 'id-7' }), /500 \(C: M; ErrorId id-7\)/],
  ['400 temporarily_unavailable', (res) => sendJson(res, 400, { error: 'temporarily_unavailable' }), /answered 400/],
])('%s is a failed attempt, which is retried', async (_what, onToken, cause) => {
  const { api, sidecar } = await withTokenResponse(onToken, { LI_TOKEN_TIMEOUT: '700ms' });
  const { status, headers, json } = await sidecar.call('/search');
  expect({ status, code: json.code, detail: json.detail }).toEqual({
    status: 503,
    code: 'token_unavailable',
    detail: expect.stringMatching(cause),
  });
  expect(Number(headers['retry-after'])).toBeGreaterThan(0);
  api.onToken = granting();
  await sidecar.ready();
});

test('a response of 100 MB is not read to its end', async () => {
  let sent = 0;
  const source = new Readable({ read: () => source.push(++sent > 1600 ? null : Buffer.alloc(65_536, ' ')) });
  const { api, sidecar } = await withTokenResponse((res) => source.pipe(res));
  const { body } = await request(sidecar.url).get('/search').expect(503);
  expect(body.detail).toMatch(/more than 1 MiB/);
  await until(() => api.tokenCalls[0].socket.destroyed);
  expect(sent).toBeLessThan(800);
});

test('a bad response at renewal leaves the old token in use', async () => {
  const { api, sidecar } = await withTokenResponse(
    granting({ expires_in: 10 }),
    { LI_REFRESH_AT: '0.05' },
    { ready: true },
  );
  api.onToken = (res) => res.end('{}');
  await sidecar.logged('token call failed');
  await request(sidecar.url).get('/search').expect(200);
  expect((await sidecar.admin('/status')).json.health).toBe('degraded');
});

test.each([400, 401])('%d with an OAuth error means rejected credentials', async (status) => {
  const { sidecar } = await withTokenResponse((res) => sendJson(res, status, { error: 'invalid_client' }));
  const { body } = await request(sidecar.url).get('/search').expect(503);
  expect(body.code).toBe('credentials_rejected');
});

test('a refused scope points at LI_TOKEN_PARAMS', async () => {
  const { sidecar } = await withTokenResponse((res) => sendJson(res, 400, { error: 'invalid_scope' }));
  const { body } = await request(sidecar.url).get('/search').expect(503);
  expect(body.detail).toMatch(/invalid_scope.*LI_TOKEN_PARAMS/);
});

test("the token endpoint's Retry-After is kept to, but does not put the app to sleep", async () => {
  const { sidecar } = await withTokenResponse((res) => sendJson(res, 429, {}, { 'Retry-After': '120' }));
  await request(sidecar.url).get('/search').expect(503).expect('Retry-After', '5');
});

test('a redirect is not followed', async () => {
  const elsewhere = await scriptedApi();
  const { sidecar } = await withTokenResponse((res) =>
    res.writeHead(307, { Location: `${elsewhere.url}/token` }).end(),
  );
  const { body } = await request(sidecar.url).get('/search').expect(503);
  expect(body.detail).toMatch(/redirect.*LI_TOKEN_URL/);
  expect(elsewhere.tokenCalls).toEqual([]);
});

test('a token call on a stale connection is made again at once', async () => {
  const clock = skippingClock();
  const { api, sidecar } = await withTokenResponse(
    (res) => sendJson(res, 200, { access_token: 'short', expires_in: 30 }),
    {},
    { clock, ready: true },
  );
  api.onToken = (res) => (res.socket === api.tokenCalls[0].socket ? res.destroy() : api.grant(res));
  clock.skip(30_000);
  await request(sidecar.url).get('/search').expect(200);
  expect(api.tokenCalls).toHaveLength(3);
});

test('with the vendor down at start it answers 503, and recovers unaided', async () => {
  const port = await freePort();
  const sidecar = await runSidecar({ url: `http://127.0.0.1:${port}` }, NO_WINDOW, { ready: false });
  const { body } = await request(sidecar.url).get('/search').expect(503);
  expect(body).toMatchObject({
    status: 503,
    detail: expect.stringMatching(/ECONNREFUSED/),
  });
  await runSimulator({}, port);
  await sidecar.ready();
  await request(sidecar.url).get('/search').expect(200);
});
