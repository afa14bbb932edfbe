// What a browser makes of these headers is tested in test/system/web-page.test.js.
import request from 'supertest';
import { connect } from '../support/http.js';
import { accept, proxyTo, proxyToBytes } from '../support/upstreams.js';
import { until } from '../support/wait.js';

const PAGE = 'http://localhost:3000';
const KEYED = { LI_ACCESS_KEY: 'key' };
const FOREIGN = ['https://other.example', 'http://localhost.other.example', 'null', '*', `${PAGE}, ${PAGE}`, ''];

const preflight = (sidecar, Origin, headers) =>
  request(sidecar.url)
    .options('/token')
    .set({ Origin, 'Access-Control-Request-Method': 'POST', ...headers });
const corsOf = ({ headers }) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => name.startsWith('access-control-')));
const exposed = ({ headers }) => headers['access-control-expose-headers'].split(', ');

function openToAll(_req, res) {
  res.writeHead(200, {
    'Access-Control-Allow-Origin': '*',
    'access-control-allow-credentials': 'true',
    'Access-Control-Expose-Headers': '*',
    'X-Remaining': '7',
    Vary: 'Accept',
  });
  res.end('ok');
}

describe.each([
  ['without a key', {}],
  ['with a key', KEYED],
])('%s, a preflight', (_setup, env) => {
  test.each([PAGE, 'http://[::1]:3000', 'https://app.example'])('from %s is answered locally', async (origin) => {
    const { api, sidecar } = await proxyTo(accept, { ...env, LI_ALLOWED_HOSTS: 'app.example' });
    const response = await preflight(sidecar, origin, {
      'Access-Control-Request-Headers': 'cache-control,x-subsitecode',
    });
    expect({ status: response.status, apiCalls: api.requests.length }).toEqual({ status: 204, apiCalls: 0 });
    expect(response.headers.vary).toMatch(/^Origin, /);
    expect(corsOf(response)).toEqual({
      'access-control-allow-origin': origin,
      'access-control-allow-methods': 'POST',
      'access-control-allow-headers': 'cache-control, x-subsitecode',
      'access-control-max-age': '600',
    });
  });

  test('from any other origin gets 403, with the cure', async () => {
    const { api, sidecar } = await proxyTo(openToAll, env);
    for (const origin of FOREIGN) {
      const response = await preflight(sidecar, origin, { 'Access-Control-Request-Private-Network': 'true' });
      expect({ origin, status: response.status, cors: corsOf(response) }).toEqual({ origin, status: 403, cors: {} });
      expect(response.body.detail).toMatch(origin === 'null' ? /local file/ : /LI_ALLOWED_HOSTS/);
    }
    expect(api.requests).toEqual([]);
  });
});

test('a preflight is granted the private network when it asks, and never a wildcard', async () => {
  const { sidecar } = await proxyTo();
  const response = await preflight(sidecar, PAGE, {
    'Access-Control-Request-Private-Network': 'true',
    'Access-Control-Request-Method': '*',
    'Access-Control-Request-Headers': '*, accept, "a b"',
  });
  expect(corsOf(response)).toEqual({
    'access-control-allow-origin': PAGE,
    'access-control-allow-headers': 'accept',
    'access-control-allow-private-network': 'true',
    'access-control-max-age': '600',
  });
});

test.each([{}, { Origin: PAGE }, { 'Access-Control-Request-Method': 'GET' }])(
  'an OPTIONS with %j is no preflight: it is forwarded, and needs the key',
  async (headers) => {
    const { api, sidecar } = await proxyTo(accept, KEYED);
    await request(sidecar.url).options('/x').set(headers).expect(401);
    await request(sidecar.url).options('/x').set(headers).auth('key', { type: 'bearer' }).expect(200);
    expect(api.requests.map(({ method }) => method)).toEqual(['OPTIONS']);
  },
);

test.each([
  ['a login', 200, '/token', { method: 'POST', body: 'client_secret=key' }, 'Cache-Control'],
  ['a refused login', 401, '/token', { method: 'POST' }, 'WWW-Authenticate'],
  ['a missing key', 401, '/search', {}, 'Proxy-Status'],
  ['an unknown subsite', 400, '/', { headers: { Authorization: 'Bearer key', 'X-SubSiteCode': 'X' } }, 'Proxy-Status'],
])('the response to %s names an allowed origin, and no other', async (_what, status, path, options, header) => {
  const { sidecar } = await proxyTo(accept, KEYED);
  const from = (Origin) => sidecar.call(path, { ...options, headers: { ...options.headers, Origin } });
  const response = await from(PAGE);
  expect(response).toMatchObject({ status, headers: { 'access-control-allow-origin': PAGE, vary: 'Origin' } });
  expect(exposed(response)).toContain(header);
  expect(corsOf(await from('https://other.example'))).toEqual({});
});

test('an overloaded sidecar still passes the preflight, so that the page can read the refusal', async () => {
  const { api, sidecar } = await proxyTo(() => {}, {}, { limits: { requestsInFlight: 1 } });
  const held = connect(sidecar.url, 'GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await until(() => api.requests.length === 1);
  await preflight(sidecar, PAGE).expect(204);
  const response = await request(sidecar.url)
    .get('/search')
    .set('Origin', PAGE)
    .expect(503)
    .expect('Access-Control-Allow-Origin', PAGE);
  expect(response.body.code).toBe('overloaded');
  expect(exposed(response)).toEqual(expect.arrayContaining(['Retry-After', 'Proxy-Status']));
  held.socket.destroy();
});

describe("the API's own CORS headers", () => {
  test("give way to the sidecar's for an allowed page", async () => {
    const { sidecar } = await proxyTo(openToAll);
    const response = await request(sidecar.url).get('/search').set('Origin', PAGE).expect('Vary', 'Origin, Accept');
    expect(corsOf(response)).toEqual({
      'access-control-allow-origin': PAGE,
      'access-control-expose-headers': 'X-Remaining, Vary, Date, Transfer-Encoding',
    });
  });

  test.each([...FOREIGN.map((Origin) => ({ Origin })), { 'Sec-Fetch-Site': 'none' }])(
    'are dropped for %j, though the key gets the request through',
    async (headers) => {
      const { sidecar } = await proxyTo(openToAll, KEYED);
      const response = await request(sidecar.url).get('/search').set(headers).auth('key', { type: 'bearer' });
      expect({ text: response.text, vary: response.headers.vary, cors: corsOf(response) }).toEqual({
        text: 'ok',
        vary: 'Origin, Accept',
        cors: {},
      });
    },
  );

  test('reach an app that is no browser untouched', async () => {
    const { sidecar } = await proxyTo(openToAll);
    await request(sidecar.url).get('/search').expect('Access-Control-Allow-Origin', '*').expect('Vary', 'Accept');
  });
});

test("a page gets the API's other headers byte for byte, with their order and repeats", async () => {
  const head =
    'Set-Cookie: a=1\r\nx-ODD: 1\r\nSet-Cookie: b=2\r\nx-ODD: 2\r\nDate: today\r\n' +
    'Content-Disposition: attachment; filename="\xe9\xc3\xa9.pdf"\r\nContent-Length: 2\r\n';
  const sidecar = await proxyToBytes((socket) => socket.end(`HTTP/1.1 200 Fine\r\n${head}\r\nok`, 'latin1'));
  const bytes = `GET / HTTP/1.1\r\nHost: localhost\r\nOrigin: ${PAGE}\r\nConnection: close\r\n\r\n`;
  expect(await connect(sidecar.url, bytes).closed).toBe(
    `HTTP/1.1 200 Fine\r\nVary: Origin\r\nAccess-Control-Allow-Origin: ${PAGE}\r\n` +
      'Access-Control-Expose-Headers: x-ODD, Date, Content-Disposition, Content-Length\r\n' +
      `${head}Connection: close\r\n\r\nok`,
  );
});

test('at a listed name every response varies by origin, since a cache may hand it to a page', async () => {
  const { sidecar } = await proxyTo(accept, { LI_ALLOWED_HOSTS: 'li.office' });
  for (const page of [{}, { Origin: PAGE }]) {
    await request(sidecar.url)
      .get('/search')
      .set({ Host: 'li.office:8642', ...page })
      .expect('Vary', 'Origin');
  }
});

test.each([
  ['tauri://localhost', 'localhost'],
  ['http://tauri.localhost', 'tauri.localhost'],
  ['chrome-extension://abcdefgh', 'abcdefgh'],
])('the app at %s is told to list its name, and %s lets it in', async (Origin, name) => {
  const refused = await preflight((await proxyTo()).sidecar, Origin);
  expect(refused.body.detail).toMatch(/LI_ALLOWED_HOSTS.*the name after the slashes, even if it is localhost/);
  const { sidecar } = await proxyTo(accept, { LI_ALLOWED_HOSTS: name });
  await preflight(sidecar, Origin).expect(204);
  await request(sidecar.url).get('/search').set({ Origin }).expect(200).expect('Access-Control-Allow-Origin', Origin);
});

test.each([
  ['u=7, i', 'u=7, i'],
  ['u=4', undefined],
])('of a page\'s "Priority: %s", the API gets %s', async (priority, expected) => {
  const { api, sidecar } = await proxyTo();
  await sidecar.call('/search', { headers: { origin: PAGE, priority } });
  expect(api.requests[0].headers.priority).toBe(expected);
});

describe('a Cookie', () => {
  const FIREFOX = 'Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0';
  const sent = { cookie: 'a=1', referer: `${PAGE}/page`, dnt: '1', 'sec-gpc': '1', 'x-own': '1' };
  const forwarded = async (headers) => {
    const { api, sidecar } = await proxyTo(accept, { LI_ALLOWED_HOSTS: 'li.office' });
    await sidecar.call('/search', { headers: { ...sent, ...headers } });
    return api.requests[0].headers;
  };

  test.each([{ origin: PAGE }, { 'sec-fetch-site': 'none' }, { 'user-agent': FIREFOX, 'accept-language': 'nl' }])(
    "is dropped with a browser's other additions, beside %j",
    async (headers) => {
      const got = await forwarded(headers);
      expect(Object.keys(got).filter((name) => name in sent || /^(origin|sec-)/.test(name))).toEqual(['x-own']);
      expect(got['user-agent']).toMatch(/^li-token-proxy\//);
    },
  );

  test.each([
    ["Node's fetch", { 'sec-fetch-mode': 'cors', 'accept-language': '*', 'user-agent': 'node' }],
    [
      "Node's fetch under a browser's name",
      { 'sec-fetch-mode': 'cors', 'accept-language': '*', 'user-agent': FIREFOX },
    ],
    ['PowerShell', { 'user-agent': 'Mozilla/5.0 (Windows NT 10.0; nl-NL) PowerShell/7.5.0', 'accept-language': 'nl' }],
    ["curl under a browser's name", { 'user-agent': FIREFOX }],
    ['a program at a listed name', {}, 'li.office'],
  ])('passes from %s, with all else', async (_program, headers, host = 'localhost') => {
    expect(await forwarded({ ...headers, host })).toMatchObject({ ...sent, ...headers });
  });
});
