import http from 'node:http';
import net from 'node:net';
import request from 'supertest';
import { secretVolume } from '../support/files.js';
import { connect, serve } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, proxyTo, scriptedApi, sendJson } from '../support/upstreams.js';
import { until } from '../support/wait.js';

const send = (sidecar, line, headers = 'Host: localhost\r\n') =>
  connect(sidecar.url, `${line} HTTP/1.1\r\n${headers}Connection: close\r\n\r\n`).closed;

describe('without a key', () => {
  test.each([
    { Host: 'attacker.example' },
    { Host: 'localhost.attacker.example' },
    { Host: '127.0.0.1.attacker.example' },
    { Host: 'localhost:80@attacker.example' },
    { Host: '0.0.0.0:8642' },
    { Origin: 'https://attacker.example' },
    { Origin: 'http://localhost@attacker.example' },
    { Origin: 'null' },
    { 'Sec-Fetch-Site': 'cross-site' },
    { 'Sec-Fetch-Site': 'same-site', Referer: 'http://other.localhost/' },
    { Origin: 'tauri://localhost' },
  ])('%j gets 403, on /token too', async (headers) => {
    const { api, sidecar } = await proxyTo();
    const { body } = await request(sidecar.url).get('/search').set(headers).expect(403);
    expect(body).toMatchObject({ status: 403, code: 'access_denied' });
    await request(sidecar.url).post('/token').set(headers).expect(403);
    expect(api.requests).toEqual([]);
  });

  test.each([
    { Host: 'LocalHost:8642' },
    { Host: '[::1]:8642' },
    { Host: 'li-proxy:80' },
    { Origin: 'http://localhost:3000', 'Sec-Fetch-Site': 'same-site' },
    { Origin: 'https://li-proxy', 'Sec-Fetch-Site': 'cross-site' },
    { 'Sec-Fetch-Site': 'none' },
    { Host: 'li-proxy', Referer: 'http://localhost:3000/page?a=b' },
    { Host: 'li-proxy', Referer: '/search' },
    { Referer: 'https://a-program.example/' },
  ])('%j is served', async (headers) => {
    const { sidecar } = await proxyTo(accept, { LI_ALLOWED_HOSTS: 'LI-proxy' });
    await request(sidecar.url).get('/search').set(headers).expect(200);
  });

  test.each(['https://other.example/', 'http://li-proxy@other.example/', 'android-app://other.example'])(
    'at a listed name, the Referer %s gets 403',
    async (Referer) => {
      const { sidecar } = await proxyTo(accept, { LI_ALLOWED_HOSTS: 'li-proxy' });
      const { body } = await request(sidecar.url).get('/search').set({ Host: 'li-proxy', Referer }).expect(403);
      expect(body).toMatchObject({ status: 403, detail: expect.stringMatching(/Referer/) });
    },
  );

  test.each(['not-li-proxy', 'a.li-proxy', 'li-proxy.example'])('an allowed host does not let in %s', async (Host) => {
    const { sidecar } = await proxyTo(accept, { LI_ALLOWED_HOSTS: 'li-proxy' });
    await request(sidecar.url).get('/search').set({ Host }).expect(403);
  });
});

describe.each([
  {
    account: 'the usual URLs',
    logins: [
      ...['/token', '/TOKEN/', '/v1/token', '/V2/Token/?a=b', '//token', '/nl/token', '/en/token', '/nl-NL/token'],
      ...['/nl/v2/token', '/v1/nl/token', '//NL//token//?a=/b', '/oauth/token', '/oauth2/token', '/connect/token'],
      ...['/api/v1/token', '/oauth2/v2.0/token', '/identity/connect/token', '/oauth/access_token'],
    ],
    others: [
      ...['/documents/token', '/dossiers/12/token', '/alerts/token', '/nl/alerts/token', '/v2/documents/token', '/'],
      ...['/me/token', '/12/token', '/nltoken', '/tokens', '/token/x', '/nl/token/x', '/search?q=/token', '/?/token'],
    ],
  },
  {
    account: 'a base path',
    base: '/Gateway/li',
    logins: ['/token', '/nl/token', '/Gateway/li/token', '/gateway//LI/token/?a', '/gateway/li/nl/v1/token'],
    others: ['/gateway/li/alerts/token', '/gateway/litoken', '/gateway/li', '/alerts/gateway/li/token'],
  },
  {
    account: 'a token URL of its own',
    tokenPath: '/realms/Law/token?tenant=1',
    logins: ['/token', '/realms/Law/token', '/realms//law/TOKEN/?tenant=2'],
    others: ['/realms/other/token', '/realms/law', '/realms/law/token/x', '/alerts/realms/law/token'],
  },
  {
    account: 'a token URL below the base path',
    base: '/li',
    tokenPath: '/li/sign-in',
    logins: ['/sign-in', '/li/sign-in', '/li/token'],
    others: ['/sign-in/x', '/alerts/sign-in'],
  },
])('with $account', ({ base = '', tokenPath, logins, others }) => {
  const LOGIN = { method: 'POST', body: 'client_secret=key' };
  async function start(env) {
    const tokens = await serve(http.createServer((_req, res) => sendJson(res, 200, { access_token: 'real' })));
    const forwarded = [];
    const api = await serve(http.createServer((req, res) => res.end(String(forwarded.push(req.url)))));
    const urls = { LI_TOKEN_URL: tokens.url + (tokenPath ?? `${base}/token`) };
    return { forwarded, sidecar: await runSidecar({ url: api.url + base }, { ...urls, ...env }) };
  }

  test.each([
    ['without a key', {}, 'li-token-proxy-placeholder'],
    ['with a key', { LI_ACCESS_KEY: 'key' }, 'key'],
  ])('a login is answered by the sidecar, %s', async (_how, env, token) => {
    const { forwarded, sidecar } = await start(env);
    for (const path of logins) {
      const { json, headers } = await sidecar.call(path, LOGIN);
      expect({ path, json, cache: headers['cache-control'] }).toEqual({
        path,
        json: { access_token: token, token_type: 'Bearer', expires_in: 3600 },
        cache: 'no-store',
      });
    }
    expect(forwarded).toEqual([]);
    expect(await sidecar.metric('requests_total', { route: '/token' })).toBe(logins.length);
  });

  test('any other POST is forwarded, and so is a GET', async () => {
    const { forwarded, sidecar } = await start();
    for (const path of others) await sidecar.call(path, LOGIN);
    for (const path of logins) await sidecar.call(path);
    expect(forwarded).toEqual([...others, ...logins].map((path) => base + path));
  });

  test('nothing gets past the key', async () => {
    const { forwarded, sidecar } = await start({ LI_ACCESS_KEY: 'key' });
    const refused = [
      ...others.map((path) => [path, LOGIN]),
      ...logins.map((path) => [path, { method: 'POST', body: 'client_secret=wrong' }]),
      ...logins.map((path) => [path, { ...LOGIN, method: 'PUT' }]),
    ];
    for (const [path, options] of refused) {
      expect({ path, status: (await sidecar.call(path, options)).status }).toEqual({ path, status: 401 });
    }
    expect(forwarded).toEqual([]);
  });
});

test('a login whose body follows its head, as from Python, is not cut off', async () => {
  const { sidecar } = await proxyTo();
  const login = connect(
    sidecar.url,
    'POST /token HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 3\r\n\r\n',
  );
  await until(() => login.received.includes('placeholder'));
  expect(await sidecar.metric('requests_in_flight')).toBe(1);
  login.socket.write('a=b');
  await login.closed;
  expect(login.error).toBeUndefined();
});

describe('with a key', () => {
  const KEY = 'k+e/y=';
  const withKey = (options) => proxyTo(accept, { LI_ACCESS_KEY: KEY }, options);

  test.each(['', 'Bearer', 'Bearer k', `Bearer ${KEY}x`, KEY, 'Bearer token-1'])(
    '%j gets 401',
    async (Authorization) => {
      const { api, sidecar } = await withKey();
      const { body } = await request(sidecar.url)
        .get('/token')
        .set({ Authorization, Host: 'localhost' })
        .expect(401)
        .expect('WWW-Authenticate', /^Bearer/);
      expect(body.code).toBe('access_denied');
      await request(sidecar.url).post('/token/x').set({ Authorization }).expect(401);
      expect(api.requests).toEqual([]);
    },
  );

  test('the key opens it under any host name, and is not forwarded', async () => {
    const { api, sidecar } = await withKey();
    await request(sidecar.url)
      .get('/search')
      .set({ Authorization: `bearer ${KEY}`, Host: 'li.internal' })
      .expect(200);
    expect(api.requests[0].rawHeaders.join()).not.toContain(KEY);
  });

  test('/token trades the key for itself, by body or by Basic, and nothing else', async () => {
    const { sidecar } = await withKey();
    const login = () => request(sidecar.url).post('/token').type('form');
    expect((await login().send({ client_secret: KEY })).body.access_token).toBe(KEY);
    expect((await login().auth('id', KEY)).body.access_token).toBe(KEY);
    expect((await login().auth('id', encodeURIComponent(KEY))).body.access_token).toBe(KEY);
    const refusal = await login().send({ client_secret: 'simulator-secret' }).expect(401);
    expect(refusal.body).toMatchObject({ code: 'access_denied', error: 'invalid_client' });
    await login().expect(401);
    await login()
      .send({ client_secret: KEY, more: 'x'.repeat(70_000) })
      .expect(413);
  });

  test('a token request whose body never comes gets 408', async () => {
    const { sidecar } = await withKey({ limits: { headerTime: 300 } });
    // After its response the sidecar waits five seconds for the rest of the body, which fake timers skip.
    const { jest } = import.meta;
    jest.useFakeTimers({ doNotFake: ['nextTick', 'performance', 'Date'] });
    try {
      let response;
      send(sidecar, 'POST /token', 'Host: x\r\nContent-Length: 5\r\n').then((text) => {
        response = text;
      });
      await until(() => {
        jest.advanceTimersByTime(500);
        return response !== undefined;
      });
      expect(response).toMatch(/^HTTP\/1.1 408/);
    } finally {
      jest.useRealTimers();
    }
  });

  test('a new key in the file replaces the old one, without a token call', async () => {
    const volume = secretVolume({ key: 'old' });
    const { api, sidecar } = await proxyTo(accept, { LI_ACCESS_KEY_FILE: volume.path('key') });
    volume.update({ key: 'new' });
    await sidecar.logged('secret file changed');
    await request(sidecar.url).get('/').auth('old', { type: 'bearer' }).expect(401);
    await request(sidecar.url).get('/').auth('new', { type: 'bearer' }).expect(200);
    expect(api.tokenCalls).toHaveLength(1);
  });
});

describe('the token goes to the API only', () => {
  test.each([
    ['GET http://OTHER/x', 400, 'bad_request'],
    ['GET http://[/x', 400, 'bad_request'],
    ['OPTIONS *', 400, 'bad_request'],
    ['CONNECT OTHER', 405, 'method_not_allowed'],
    ['TRACE /', 405, 'method_not_allowed'],
  ])('%s gets %d', async (line, status, code) => {
    const other = await scriptedApi();
    const { api, sidecar } = await proxyTo();
    const response = await send(sidecar, line.replace('OTHER', `127.0.0.1:${other.port}`));
    expect(response).toMatch(new RegExp(`^HTTP/1.1 ${status}[^]*"code":"${code}"`));
    expect({ connectionsElsewhere: other.sockets.size, apiCalls: api.requests.length }).toEqual({
      connectionsElsewhere: 0,
      apiCalls: 0,
    });
  });

  test('neither Host nor a path that looks like a host steers it', async () => {
    const other = await scriptedApi();
    const { api, sidecar } = await proxyTo();
    const host = `127.0.0.1:${other.port}`;
    for (const path of [`//${host}/x`, `/\\${host}/x`, `/@${host}/x`])
      await sidecar.call(path, { headers: { Host: host } });
    expect({ connectionsElsewhere: other.sockets.size, apiCalls: api.requests.length }).toEqual({
      connectionsElsewhere: 0,
      apiCalls: 3,
    });
  });

  test.each([
    ['no Host', '', 400],
    ['two Hosts', 'Host: localhost\r\nHost: attacker.example\r\n', 400],
    ['TRACE by override', 'Host: localhost\r\nX-HTTP-Method-Override: trace\r\n', 405],
  ])('%s is refused', async (_what, headers, status) => {
    const { sidecar } = await proxyTo();
    expect(await send(sidecar, 'GET /', headers)).toMatch(new RegExp(`^HTTP/1.1 ${status}[^]*problem\\+json`));
  });

  test('no spelling of .. leaves the base path', async () => {
    const api = await scriptedApi();
    const sidecar = await runSidecar({ url: `${api.url}/base` });
    const climbs = [
      '/../a',
      '/%2e%2e/a',
      '/.%2E/a',
      '/x/../../a',
      '/..',
      '/..?a',
      '/..#a',
      '/..%2fa',
      '/x%2f..%2f..',
      '/\\..\\a',
    ];
    for (const path of [
      ...climbs,
      '/%5c..%5ca',
      '/%252e%252e/a',
      '/%25252e./a',
      '/%25%32%65./a',
      '/..;/a',
      '/..%20/a',
      '/..%00/a',
      '/%u002e./a',
    ]) {
      expect({ path, code: (await sidecar.call(path)).json?.code }).toEqual({ path, code: 'bad_request' });
    }
    expect(api.requests).toEqual([]);
  });
});

describe('an upstream URL that leads back to the sidecar by a detour', () => {
  async function detour(env) {
    const target = {};
    const relay = await serve(
      net.createServer(async (socket) => {
        const back = net.connect(new URL((await target.sidecar).url).port, '127.0.0.1').on('error', () => {});
        socket.pipe(back).pipe(socket);
      }),
    );
    target.sidecar = runSidecar(relay, { LI_RETRY_TIMEOUT: '0', ...env }, { ready: false });
    return target.sidecar;
  }

  test('is told by the token that it gives', async () => {
    expect((await (await detour()).call('/x')).json.detail).toMatch(/loop/);
  });

  test('is told by the request that comes back', async () => {
    const sidecar = await detour({ LI_TOKEN_URL: `${(await scriptedApi()).url}/token` });
    const { json } = await sidecar.call('/x', { method: 'POST' });
    expect(json).toMatchObject({ status: 502, detail: expect.stringMatching(/loop/) });
    expect(await sidecar.metric('requests_total')).toBe(2);
  });
});
