import dns from 'node:dns';
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { Addresses } from '../../src/upstream/addresses.ts';
import { systemClock } from '../../src/util/clock.ts';
import { certificate } from '../support/certificate.js';
import { afterwards } from '../support/cleanup.js';
import { connect, open, serve } from '../support/http.js';
import { launch } from '../support/processes.js';
import { retimedClock, runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, connectProxy, proxyTo, scriptedApi } from '../support/upstreams.js';
import { gate, sleep, times, until } from '../support/wait.js';

const NO_RETRIES = { LI_RETRY_TIMEOUT: '0' };
const get = (path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;
const waitingIs = (sidecar, count) =>
  until(async () => (await sidecar.metric('requests_waiting_for_connection')) === count);
const ownTokens = async () => ({ LI_TOKEN_URL: `${(await scriptedApi()).url}/token` });

/** Gives `api.test` the loopback addresses that `addresses()` returns. Without any, the look-up hangs. */
function resolveTo(addresses) {
  const { lookup } = dns;
  const spy = import.meta.jest.spyOn(dns, 'lookup').mockImplementation((host, options, done) => {
    if (host !== 'api.test') return lookup(host, options, done);
    return (
      addresses() &&
      done(
        null,
        addresses().map((address) => ({ address, family: net.isIP(address) })),
      )
    );
  });
  afterwards(() => spy.mockRestore());
}

describe('LI_MAX_CONNECTIONS', () => {
  test('requests wait in order, one that hangs up leaves, and each leaves with the token of that moment', async () => {
    const release = gate();
    const api = await scriptedApi((req, res) => release.then(() => accept(req, res)));
    const allWaiting = gate();
    api.onToken = (res) =>
      api.tokenCalls.length === 1 ? api.grant(res, { expires_in: 20 }) : allWaiting.then(() => api.grant(res));
    const sidecar = await runSidecar(api, { LI_MAX_CONNECTIONS: '2', LI_REFRESH_AT: '0.05' });
    const apps = [];
    for (const [index, path] of ['/first', '/second', '/gone', '/third'].entries()) {
      apps.push(connect(sidecar.url, get(path)));
      await sidecar.inFlightIs(index + 1);
    }
    apps[2].socket.destroy();
    await waitingIs(sidecar, 2);
    allWaiting.open();
    // The token call gets through while the queue stands still.
    await until(() => sidecar.metric('token_fetches_total', { trigger: 'scheduled', outcome: 'success' }));
    expect({ atApi: api.sockets.size, inMetric: await sidecar.metric('upstream_connections') }).toEqual({
      atApi: 2,
      inMetric: 2,
    });
    release.open();
    await sidecar.inFlightIs(0);
    expect(api.requests.map(({ url }) => url)).toEqual(['/first', '/second', '/third']);
    expect(api.requests.slice(1).map(({ headers }) => headers.authorization)).toEqual(Array(2).fill('Bearer token-2'));
  });

  test('holds through refusals, errors, large responses and hang-ups, and every place comes back', async () => {
    let most = 0;
    const page = 'x'.repeat(300_000);
    const seen = new Set();
    const { api, sidecar } = await proxyTo(
      (req, res) => {
        most = Math.max(most, [...api.sockets].filter((socket) => !socket.destroyed && !socket.readableEnded).length);
        const isFirst = !seen.has(req.url) && seen.add(req.url);
        if (req.headers.authorization.endsWith('1')) res.writeHead(401).end(page);
        else if (req.url.startsWith('/held')) return;
        else res.writeHead(isFirst ? 503 : 200).end(req.url.endsWith('0') ? page : 'ok');
      },
      { LI_MAX_CONNECTIONS: '4' },
    );
    const responses = await times(60, (index) => sidecar.call(`/${index}`));
    expect(responses.map(({ status }) => status)).toEqual(Array(60).fill(200));
    // The server may hear of a closed connection just after it has accepted the one in its place.
    expect(most).toBeLessThanOrEqual(4 + 3);
    expect(await sidecar.metric('upstream_connections')).toBeLessThanOrEqual(4);
    for (let round = 0; round < 2; round++) {
      const apps = await times(5, (index) => connect(sidecar.url, get(`/held${index}`)));
      await sidecar.inFlightIs(5);
      await waitingIs(sidecar, 2);
      for (const { socket } of apps) socket.destroy();
      await sidecar.inFlightIs(0);
    }
  });

  test.each([401, 503])('pipelined requests leave a place for the first of them, which gets a %d', async (status) => {
    const { api, sidecar } = await proxyTo(
      (_req, res) => res.writeHead(api.requests.length === 1 ? status : 200).end(),
      { LI_MAX_CONNECTIONS: '5' },
    );
    const app = connect(sidecar.url, get('/x').repeat(12));
    await until(() => app.received.match(/HTTP\/1.1 200/g)?.length === 12);
    expect(api.requests).toHaveLength(13);
  });

  test('a queue that stands still ends in 503', async () => {
    const drip = (_req, res) => {
      const timer = setInterval(() => res.write('x'), 50);
      res.on('close', () => clearInterval(timer));
    };
    const { sidecar } = await proxyTo(drip, { LI_MAX_CONNECTIONS: '2', LI_UPSTREAM_TIMEOUT: '500ms' });
    (await open(sidecar.url)).on('error', () => {}).resume();
    const { json } = await sidecar.call('/x');
    expect(json).toMatchObject({
      status: 503,
      code: 'overloaded',
      detail: expect.stringContaining('LI_MAX_CONNECTIONS'),
    });
  });

  test('must leave requests one, besides one for each subsite', async () => {
    await expect(proxyTo(accept, { LI_MAX_CONNECTIONS: '2', LI_SUBSITE: 'A,B' })).rejects.toThrow(/3 or more/);
  });
});

test.each([
  ['headers', { headers: { 'X-Large': 'x'.repeat(40_000) } }],
  ['uploads', { method: 'PUT', body: Buffer.alloc(40_000) }],
])('requests whose %s would fill the memory get 503 at once', async (_what, options) => {
  const release = gate();
  const hold = (req, res) => release.then(() => accept(req, res));
  const { sidecar } = await proxyTo(hold, {}, { limits: { requestBytesTotal: 300_000 } });
  const held = times(2, () => sidecar.call('/x', options));
  await sidecar.inFlightIs(2);
  expect((await sidecar.call('/x', options)).json.code).toBe('overloaded');
  release.open();
  await held;
  await sidecar.inFlightIs(0);
  expect((await sidecar.call('/x', options)).status).toBe(200);
});

describe('LI_CONNECT_TIMEOUT', () => {
  const silent = () => serve(net.createServer());
  const stall = async (url, env) => {
    const settings = { ...(await ownTokens()), ...NO_RETRIES, LI_CONNECT_TIMEOUT: '200ms', ...env };
    // On a busy machine, 200 ms could run out before the step that is meant to stall.
    const { json } = await (await runSidecar({ url }, settings, { clock: retimedClock(200, 800) })).call('/x');
    expect(json).toMatchObject({ status: 502, detail: expect.stringContaining('LI_CONNECT_TIMEOUT') });
    return json.detail;
  };

  test('names a look-up that stalls', async () => {
    resolveTo(() => undefined);
    expect(await stall('http://api.test')).toMatch(/DNS look-up of api.test stalled for 200ms/);
  });

  test('names a TLS handshake that stalls, and closes its connection', async () => {
    const server = await serve(net.createServer((socket) => socket.resume()));
    expect(await stall(`https://127.0.0.1:${server.port}`)).toMatch(/TLS handshake with .* stalled/);
    await until(() => server.sockets.size === 0);
  });

  test('names a proxy that stalls, and a handshake that stalls behind one', async () => {
    expect(await stall('https://api.example', { HTTPS_PROXY: (await silent()).url })).toMatch(/tunnel.*proxy.*stalled/);
    const proxy = await connectProxy((await silent()).port);
    expect(await stall('https://api.example', { HTTPS_PROXY: proxy.url })).toMatch(/TLS handshake with api.example/);
  });

  test('a token call names its stalled step too', async () => {
    const env = { ...NO_RETRIES, LI_TOKEN_TIMEOUT: '200ms' };
    const sidecar = await runSidecar({ url: `https://127.0.0.1:${(await silent()).port}` }, env, { ready: false });
    expect((await sidecar.logged('token call failed')).cause).toMatch(/TLS handshake with .* stalled/);
  });
});

describe('an address that is slow to accept', () => {
  /** A stopped server whose queue is full. The kernel drops further handshakes, and the client repeats them after 1 s. */
  async function clogged() {
    const script = `require('http').createServer((req, res) => res.end('slow'))
      .listen({ port: 0, host: '127.0.0.1', backlog: 1 }, function () { console.log('port ' + this.address().port); });`;
    const server = launch(process.execPath, ['-e', script]);
    const [, port] = await server.printed(/port (\d+)/);
    server.child.kill('SIGSTOP');
    for (let filler = 0; filler < 3; filler++) connect(`http://127.0.0.1:${port}`);
    await sleep(50);
    return { port, wake: () => server.child.kill('SIGCONT') };
  }

  test('still connects when the next one refuses, also with retries off', async () => {
    const { port, wake } = await clogged();
    resolveTo(() => ['127.0.0.1', '::1']);
    const sidecar = await runSidecar({ url: `http://api.test:${port}` }, { ...(await ownTokens()), ...NO_RETRIES });
    const response = sidecar.call('/x');
    wake(await sleep(500));
    expect((await response).text).toBe('slow');
  });

  test('gives way to another that accepts; alone, it is named', async () => {
    const { port } = await clogged();
    await scriptedApi(accept, { port, host: '127.0.0.2' });
    resolveTo(() => ['127.0.0.1', '127.0.0.2']);
    const env = { ...(await ownTokens()), ...NO_RETRIES };
    expect((await (await runSidecar({ url: `http://api.test:${port}` }, env)).call('/x')).text).toBe('ok');
    const alone = await runSidecar({ url: `http://127.0.0.1:${port}` }, { ...env, LI_CONNECT_TIMEOUT: '200ms' });
    expect((await alone.call('/x')).json.detail).toMatch(/TCP connection to .* stalled/);
  });
});

test('a new DNS address is in use after a minute of steady traffic, and no request is cut for it', async () => {
  const release = gate();
  const old = await scriptedApi((req, res) =>
    req.url === '/long' ? release.then(() => res.end('old')) : res.end('old'),
  );
  await scriptedApi((_req, res) => res.end('new'), { port: old.port, host: '127.0.0.2' });
  let address = '127.0.0.1';
  resolveTo(() => [address]);
  const clock = skippingClock();
  const sidecar = await runSidecar({ url: `http://api.test:${old.port}` }, {}, { clock });
  const long = sidecar.call('/long');
  await until(() => old.requests.length);
  await sidecar.call('/x');
  address = '127.0.0.2';
  const servers = [];
  for (let step = 0; step < 4; step++) servers.push((await sidecar.call('/x', clock.skip(25_000))).text);
  release.open();
  expect({ servers, longRequest: (await long).text }).toEqual({
    servers: ['old', 'old', 'old', 'new'],
    longRequest: 'old',
  });
  await until(() => old.sockets.size === 0);
});

test.each([
  ['swallow what is sent', () => {}, 504],
  ['are reset', (req) => req.socket.resetAndDestroy(), 502],
])('of four pooled connections that %s, only one costs a request', async (_how, die, status) => {
  const { api, sidecar } = await proxyTo(
    async (_req, res) => (await until(() => api.requests.length === 4)) && res.end(),
    { LI_UPSTREAM_TIMEOUT: '600ms' },
  );
  await times(4, () => sidecar.call('/warm'));
  const dead = new Set(api.sockets);
  api.onRequest = (req, res) => (dead.has(req.socket) ? die(req) : accept(req, res));
  const statuses = [];
  while (statuses.length < 4) statuses.push((await sidecar.call('/x', { method: 'POST' })).status);
  expect(statuses).toEqual([status, 200, 200, 200]);
});

test('LI_CA_FILE is followed, and a half-written one keeps the old trust', async () => {
  const [first, second] = [await certificate(), await certificate(['127.0.0.1'])];
  const api = await scriptedApi((_req, res) => res.writeHead(200, { Connection: 'close' }).end(), { tls: second });
  const sidecar = await runSidecar(api, { ...(await ownTokens()), LI_CA_FILE: first.file });
  expect((await sidecar.call('/x')).status).toBe(502);
  writeFileSync(first.file, `${first.cert}\n${second.cert}`);
  await sidecar.logged('CA file changed');
  expect((await sidecar.call('/x')).status).toBe(200);
  writeFileSync(first.file, `${first.cert}\n${second.cert.slice(0, 200)}`);
  await sidecar.logged('CA file is unusable');
  expect((await sidecar.call('/x')).status).toBe(200);
  writeFileSync(first.file, first.cert);
  await until(async () => (await sidecar.call('/x')).status === 502);
});

describe('a name with two addresses, of which the first fails', () => {
  const faults = [
    ['answers 503', (res) => res.writeHead(503).end()],
    ['resets', (res) => res.socket.resetAndDestroy()],
  ];
  async function twoServers(first) {
    const bad = await scriptedApi(first.onRequest, { ...first, host: '127.0.0.2' });
    await scriptedApi(accept, { port: bad.port, host: '127.0.0.3' });
    resolveTo(() => ['127.0.0.2', '127.0.0.3']);
    return { bad, sidecar: await runSidecar({ url: `http://api.test:${bad.port}` }) };
  }

  test.each(faults)('costs no request when it %s', async (_how, fail) => {
    const { bad, sidecar } = await twoServers({ onRequest: (_req, res) => fail(res) });
    const responses = [...(await times(10, () => sidecar.call('/x'))), ...(await times(50, () => sidecar.call('/x')))];
    expect(responses.filter(({ status }) => status !== 200)).toEqual([]);
    expect(bad.requests.length).toBeLessThanOrEqual(10);
  });

  test.each(faults)('costs one token call when it %s', async (_how, onToken) => {
    const { bad } = await twoServers({ onToken });
    expect(bad.tokenCalls).toHaveLength(1);
  });
});

describe('a name with two addresses that both work', () => {
  const CALLERS = 16;
  /** Each round has a burst of searches, and then two requests that fail wherever they go. */
  async function connectionsAfter(status, brokenPath, env) {
    const sockets = new Set();
    let burst = [];
    const onRequest = (req, res) => {
      sockets.add(req.socket);
      if (req.url.startsWith('/broken')) res.writeHead(status).end();
      else if (burst.push(res) === CALLERS) for (const each of burst.splice(0)) each.end();
    };
    const { port } = await scriptedApi(onRequest, { host: '127.0.0.2' });
    await scriptedApi(onRequest, { port, host: '127.0.0.3' });
    resolveTo(() => ['127.0.0.2', '127.0.0.3']);
    const sidecar = await runSidecar({ url: `http://api.test:${port}` }, env);
    for (let round = 0; round < 5; round++) {
      burst = [];
      await times(CALLERS, (index) => sidecar.call(`/search?q=${index}`));
      for (const path of brokenPath(round)) expect((await sidecar.call(path)).status).toBe(status);
    }
    return { connections: sockets.size, open: await sidecar.metric('upstream_connections') };
  }

  test.each([
    ["one request's 500", 500, () => ['/broken', '/broken'], {}],
    ['a 500 for another request each time', 500, (round) => [`/broken?q=${round}`], {}],
    // The test call that follows such a failure would join the next burst, as a seventeenth caller.
    ['a 503 that is retried', 503, () => ['/broken'], { LI_RETRY_TIMEOUT: '500ms', LI_TEST_PATH: 'off' }],
  ])('%s closes no other connections', async (_what, status, brokenPath, env) => {
    const result = await connectionsAfter(status, brokenPath, env);
    expect(result).toHaveAtMost('connections', CALLERS + 2);
    expect(result).toHaveAtMost('open', CALLERS);
  });
});

test('a request that is reset closes no connection that has served another since', async () => {
  const broken = gate();
  let burst = [];
  const { api, sidecar } = await proxyTo((req, res) => {
    if (req.url === '/broken') broken.then(() => req.socket.resetAndDestroy());
    else if (burst.push(res) === 8) for (const each of burst.splice(0)) each.end();
  }, NO_RETRIES);
  const search = () => times(8, (index) => sidecar.call(`/search?q=${index}`));
  await search();
  const failed = sidecar.call('/broken');
  await until(() => api.requests.length === 9);
  await search();
  await sidecar.inFlightIs(1);
  broken.open();
  expect((await failed).status).toBe(502);
  burst = [];
  await search();
  // The eight, the one that was reset, its replay, and the one that made room for that.
  expect(new Set(api.requests.map(({ socket }) => socket)).size).toBe(11);
});

test('an address that gives 500 to different requests is left for another', async () => {
  const bad = await scriptedApi((_req, res) => res.writeHead(500).end(), { host: '127.0.0.2' });
  await scriptedApi(accept, { port: bad.port, host: '127.0.0.3' });
  resolveTo(() => ['127.0.0.2', '127.0.0.3']);
  const sidecar = await runSidecar({ url: `http://api.test:${bad.port}` });
  const statuses = [];
  while (statuses.length < 5) statuses.push((await sidecar.call(`/search?q=${statuses.length}`)).status);
  expect(statuses).toEqual([500, 500, 200, 200, 200]);
});

describe('a corporate proxy that answers 407', () => {
  async function rejectedBy(challenge, env, options) {
    const logins = [];
    const server = http.createServer().on('connect', (req, socket) => {
      logins.push(req.headers);
      socket.end(`HTTP/1.1 407 No\r\n${challenge.map((text) => `Proxy-Authenticate: ${text}\r\n`).join('')}\r\n`);
    });
    const HTTPS_PROXY = `http://user:old@127.0.0.1:${(await serve(server)).port}`;
    const sidecar = await runSidecar(
      { url: 'https://api.test' },
      { HTTPS_PROXY, ...env },
      { ready: false, ...options },
    );
    return { logins, sidecar };
  }

  test.each([
    ['token calls', () => ({})],
    ['API calls', ownTokens],
  ])('to %s fails each request at once, and is seldom asked again', async (_which, env) => {
    const clock = skippingClock();
    const { logins, sidecar } = await rejectedBy(['Basic realm="x"'], await env(), { clock });
    for (let sent = 0; sent < 20; sent++) expect((await sidecar.call('/x')).json.detail).toMatch(/password \(407\)/);
    expect({ logins: logins.length, retries: await sidecar.metric('retries_total') }).toEqual({
      logins: 1,
      retries: 0,
    });
    expect(logins[0]['user-agent']).toMatch(/^li-token-proxy\//);
  });

  test('is asked again by one connection at a time, after ever longer waits', async () => {
    const clock = skippingClock();
    const { logins, sidecar } = await rejectedBy([], await ownTokens(), { clock });
    await times(5, () => sidecar.call('/x'));
    const seen = [];
    for (const wait of [29_000, 2000, 31_000, 31_000]) {
      clock.skip(wait);
      await times(5, () => sidecar.call('/x'));
      seen.push(logins.length);
    }
    expect(seen).toEqual([1, 2, 2, 3]);
  });

  test.each([
    [['NTLM'], /only NTLM logins.*local relay/],
    [['Negotiate', 'NTLM'], /only Negotiate or NTLM logins/],
    [['Digest realm="a, Basic b"'], /only Digest logins/],
    [['NTLM', 'Basic realm="x"'], /another user or password/],
  ])('and offers %j is told so', async (challenge, words) => {
    const { sidecar } = await rejectedBy(challenge);
    expect((await sidecar.call('/x')).json.detail).toMatch(words);
  });
});

describe('an idle connection', () => {
  test('on which the API sends something unasked is closed, and that is never taken for a response', async () => {
    const { api, sidecar } = await proxyTo(accept, NO_RETRIES);
    await sidecar.call('/x');
    await sidecar.inFlightIs(0);
    api.requests[0].socket.write('HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n');
    await until(() => api.sockets.size === 0);
    expect((await sidecar.call('/x', { method: 'POST' })).status).toBe(200);
  });

  test.each([
    [{}, 50_000, 56_000],
    ...['timeout=5', 'max=100, timeout=5', 'Timeout=5', 'max=9;timeout = "5"', ['max=9', 'timeout=5']].map((hint) => [
      { 'Keep-Alive': hint },
      3000,
      4100,
    ]),
    [{ 'Keep-Alive': 'x-timeout=5' }, 50_000, 56_000],
  ])('with %j is used again after %d ms, and closed after %d', async (headers, soon, late) => {
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(200, headers).end(), {}, { clock });
    await sidecar.call('/x');
    clock.skip(soon);
    await sidecar.call('/x');
    expect(api.requests[1].socket).toBe(api.requests[0].socket);
    await sidecar.inFlightIs(0);
    clock.skip(late);
    await until(() => api.sockets.size === 0);
  });
});

test('a connection that was asked to close is not used again, although the server does not say that it closes', async () => {
  const respondAndClose = (socket) => {
    let request = '';
    socket.on('data', (chunk) => {
      request += chunk;
      if (!request.endsWith('0\r\n\r\n')) return;
      socket.removeAllListeners('data').write('HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n');
      // The close is still on its way when the next request leaves.
      socket.on('data', () => socket.destroy());
    });
  };
  const sidecar = await runSidecar(await serve(net.createServer(respondAndClose)), await ownTokens());
  const statuses = [];
  const upload = { method: 'POST', headers: { 'Transfer-Encoding': 'gzip, chunked' }, body: 'x' };
  while (statuses.length < 4) statuses.push((await sidecar.call('/x', upload)).status);
  expect(statuses).toEqual([200, 200, 200, 200]);
});

test.each([
  ['linux', dns.ADDRCONFIG],
  ['win32', 0],
])('on %s, a name is looked up with the hints that Node itself uses', async (platform, hints) => {
  resolveTo(() => ['127.0.0.1']);
  const real = Object.getOwnPropertyDescriptor(process, 'platform');
  afterwards(() => Object.defineProperty(process, 'platform', real));
  Object.defineProperty(process, 'platform', { ...real, value: platform });
  await new Addresses('api.test', systemClock).lookUp();
  expect(dns.lookup).toHaveBeenCalledWith('api.test', { all: true, hints }, expect.any(Function));
});
