import { randomBytes } from 'node:crypto';
import net from 'node:net';
import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import request from 'supertest';
import { certificate } from '../support/certificate.js';
import { connect, open, serve } from '../support/http.js';
import { launch } from '../support/processes.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, proxyTo as proxyWithRetries, runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { gate, sleep, times, until } from '../support/wait.js';

/** Replays do not depend on the window, so they are tested without one. retries.test.js has the rest. */
const proxyTo = (onRequest, env, options) => proxyWithRetries(onRequest, { LI_RETRY_TIMEOUT: '0', ...env }, options);
const MiB = 1024 * 1024;
const isOld = (req) => req.headers.authorization === 'Bearer token-1';
const refuse = (res) => res.writeHead(401, { 'WWW-Authenticate': 'Bearer' }).end('refused');
/** Reads the whole request before it refuses the first token. */
const revoked = (req, res) => (isOld(req) ? req.resume().on('end', () => refuse(res)) : accept(req, res));
const CHUNKED = { 'Transfer-Encoding': 'chunked' };

test('a token revoked under 100 requests costs one token call and no request', async () => {
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator);
  simulator.tokens.revoke();
  const responses = await times(100, () => sidecar.call('/search'));
  expect(responses.map(({ status }) => status)).toEqual(Array(100).fill(200));
  expect(simulator.counts.tokenCalls).toBe(2);
  expect(await sidecar.metric('replays_total', { reason: 'unauthorized' })).toBe(simulator.counts.unknownTokens);
  expect(await sidecar.metric('requests_total')).toBe(100);
});

test('revocations in quick succession are each recovered from', async () => {
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator);
  for (let round = 0; round < 4; round++) {
    simulator.tokens.revoke();
    await request(sidecar.url).get('/search').expect(200);
  }
});

test('a slow 401 for the old token is replayed with the new one, without another token call', async () => {
  const renewed = gate();
  const { api, sidecar } = await proxyTo(async (req, res) => {
    if (req.url === '/slow') await renewed;
    revoked(req, res);
  });
  const slow = sidecar.call('/slow');
  await until(() => api.requests.length === 1);
  await sidecar.call('/fast');
  renewed.open();
  expect((await slow).status).toBe(200);
  expect(api.tokenCalls).toHaveLength(2);
});

test.each([
  [200_000, {}],
  [200_000, CHUNKED],
  [200_000, { Expect: '100-continue' }],
  [MiB, {}],
  [MiB, CHUNKED],
  [0, CHUNKED],
])('a POST of %d bytes with %j is replayed byte for byte', async (size, headers) => {
  const { api, sidecar } = await proxyTo(revoked);
  const body = randomBytes(size);
  expect((await sidecar.call('/x?a=1', { method: 'POST', body, headers })).status).toBe(200);
  expect(api.requests[1].url).toBe('/x?a=1');
  expect(api.requests[1].body).toHaveBytes(body);
  expect(await sidecar.metric('replay_buffer_bytes')).toBe(0);
});

test('a 401 that comes while the body is still arriving is replayed with all of it', async () => {
  const { api, sidecar } = await proxyTo((req, res) => (isOld(req) ? refuse(res) : accept(req, res)));
  const body = new PassThrough();
  body.write('first half, ');
  const response = sidecar.call('/x', { method: 'POST', body });
  await until(() => api.requests.length === 2);
  body.end('second half');
  expect((await response).status).toBe(200);
  expect(api.requests[1].body.toString()).toBe('first half, second half');
});

test.each([[{}], [CHUNKED]])(
  'a larger request with %j gets its 401, and the token is still renewed',
  async (headers) => {
    const { api, sidecar } = await proxyTo(revoked);
    const response = await sidecar.call('/x', { method: 'POST', body: Buffer.alloc(MiB + 1), headers });
    expect({ status: response.status, text: response.text }).toEqual({ status: 401, text: 'refused' });
    expect({ apiCalls: api.requests.length, tokenCalls: api.tokenCalls.length }).toEqual({
      apiCalls: 1,
      tokenCalls: 2,
    });
  },
);

test('memory for replays is bounded across requests, and all of it comes back', async () => {
  const allIn = gate();
  const hold = async (req, res) => {
    req.body = await buffer(req);
    await allIn;
    isOld(req) ? refuse(res) : res.end();
  };
  const { api, sidecar } = await proxyTo(hold, {}, { limits: { replayBytesTotal: 250_000 } });
  const responses = [];
  for (let index = 0; index < 4; index++) {
    responses.push(sidecar.call('/x', { method: 'POST', body: Buffer.alloc(100_000) }));
    await until(() => api.requests[index]?.body);
  }
  const held = await sidecar.metric('replay_buffer_bytes');
  expect(held).toBeGreaterThan(200_000);
  expect(held).toBeLessThanOrEqual(250_000);
  allIn.open();
  expect((await Promise.all(responses)).map(({ status }) => status)).toEqual([200, 200, 401, 401]);
  expect(await sidecar.metric('replay_buffer_bytes')).toBe(0);
});

test('requests that wait for a token leave memory for others, and arrive whole', async () => {
  const granted = gate();
  const api = await scriptedApi(accept, { onToken: (res) => granted.then(() => api.grant(res)) });
  const sidecar = await runSidecar(api, {}, { limits: { replayBytesTotal: 2_000_000 }, ready: false });
  const body = randomBytes(300_000);
  const responses = times(8, () => sidecar.call('/x', { method: 'POST', body }));
  await sidecar.inFlightIs(8);
  await until(async () => (await sidecar.metric('replay_buffer_bytes')) >= 1_000_000);
  await sleep(100);
  // Half, and at most one more chunk of each.
  expect(await sidecar.metric('replay_buffer_bytes')).toBeLessThan(1_000_000 + 8 * 66_000);
  granted.open();
  await responses;
  expect(api.requests).toHaveLength(8);
  for (const req of api.requests) expect(req.body).toHaveBytes(body);
});

test('a body in one-byte chunks is charged for each of them', async () => {
  const { sidecar } = await proxyTo(() => {});
  const { socket } = connect(
    sidecar.url,
    `POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n${'1\r\nx\r\n'.repeat(100)}`,
  );
  await until(async () => (await sidecar.metric('replay_buffer_bytes')) > 20_000);
  socket.destroy();
  await sidecar.inFlightIs(0);
  expect(await sidecar.metric('replay_buffer_bytes')).toBe(0);
});

test('a path that always answers 401 is passed on, with one more token call, and harms no other', async () => {
  const { api, sidecar } = await proxyTo((req, res) => (req.url === '/closed' ? refuse(res) : accept(req, res)));
  for (let round = 0; round < 200; round++) {
    expect(await sidecar.call('/closed')).toMatchObject({ status: 401, text: 'refused' });
    if (round % 20 === 0) await request(sidecar.url).get('/open').expect(200);
  }
  expect(api.tokenCalls).toHaveLength(2);
});

test('large uploads that always get 401 make no storm of token calls', async () => {
  const { api, sidecar } = await proxyTo((req, res) => req.resume().on('end', () => refuse(res)));
  for (let round = 0; round < 6; round++) await sidecar.call('/x', { method: 'POST', body: Buffer.alloc(MiB + 1) });
  expect(api.tokenCalls).toHaveLength(2);
});

test('without a new token the first 401 is passed on whole, and the old token serves others', async () => {
  const page = 'no '.repeat(100_000);
  const { api, sidecar } = await proxyTo((req, res) =>
    req.url === '/closed' ? res.writeHead(401).end(page) : accept(req, res),
  );
  api.onToken = (res) => sendJson(res, 500, {});
  const { status, text } = await sidecar.call('/closed');
  expect(status).toBe(401);
  expect(Buffer.from(text)).toHaveBytes(Buffer.from(page));
  await request(sidecar.url).get('/open').expect(200);
  expect(api.requests.filter((req) => !isOld(req))).toEqual([]);
});

test.each([
  ['never ends', (res) => res.writeHead(401).write('x')],
  ['breaks off', (res) => res.writeHead(401).write('x', () => res.destroy())],
])('a 401 whose body %s is replayed all the same', async (_how, response) => {
  const { api, sidecar } = await proxyTo((req, res) => (isOld(req) ? response(res) : accept(req, res)));
  expect(await sidecar.call('/x')).toMatchObject({ status: 200, text: 'ok' });
  await until(() => api.requests[0].socket.destroyed);
});

test('a POST is replayed when the API answers 401 and closes without reading it', async () => {
  // In a process of its own, so that its close can overtake the sidecar's writes.
  const script = `require('net').createServer((socket) => socket.on('error', () => {}).once('data', (head) => {
    const response = (status) => 'HTTP/1.1 ' + status + ' X\\r\\nConnection: close\\r\\nContent-Length: 0\\r\\n\\r\\n';
    if (/token-\\d*[13579]\\r/.test(head)) socket.pause().write(response(401), () => socket.resetAndDestroy());
    else socket.end(response(200));
  })).listen(0, '127.0.0.1', function () { console.log('port', String(this.address().port)); });`;
  const [, port] = await launch(process.execPath, ['-e', script]).printed(/port (\d+)/);
  const tokens = await scriptedApi();
  for (let round = 0; round < 6; round++) {
    const sidecar = await runSidecar({ url: `http://127.0.0.1:${port}` }, { LI_TOKEN_URL: `${tokens.url}/token` });
    expect((await sidecar.call('/x', { method: 'POST', body: Buffer.alloc(900_000) })).status).toBe(200);
  }
});

test('a body that outgrows the limit during the renewal is not sent again in part', async () => {
  const { api, sidecar } = await proxyTo((req, res) => req.resume() && res.writeHead(401).write('x'), {
    LI_RATE_LIMIT: '1/s',
  });
  const body = new PassThrough();
  body.write('start');
  const response = open(sidecar.url, { method: 'POST', body });
  await until(() => sidecar.metric('queue_length'));
  body.end(Buffer.alloc(2 * MiB));
  expect({ status: (await response).statusCode, apiCalls: api.requests.length }).toEqual({ status: 401, apiCalls: 1 });
});

test('no part of a body is lost while the replay connects', async () => {
  const tls = await certificate();
  const api = await scriptedApi((req, res) => (isOld(req) ? refuse(res) : accept(req, res)), { tls });
  const body = new PassThrough();
  const rest = randomBytes(2 * MiB);
  let connections = 0;
  const slow = net.createServer(async (socket) => {
    if (++connections === 2) await sleep(200, body.end(rest));
    socket.pipe(net.connect(api.port, '127.0.0.1').on('error', () => {})).pipe(socket);
  });
  const env = { LI_TOKEN_URL: `${api.url}/token`, LI_CA_FILE: tls.file };
  const sidecar = await runSidecar({ url: `https://127.0.0.1:${(await serve(slow)).port}` }, env);
  body.write('start');
  expect((await sidecar.call('/x', { method: 'POST', body })).status).toBe(200);
  expect(api.requests[1].body).toHaveBytes(Buffer.concat([Buffer.from('start'), rest]));
});

test('a body is held neither when it is known to be too large, nor once its response has begun', async () => {
  const { api, sidecar } = await proxyTo((req, res) => req.resume().on('end', () => res.write('x')));
  connect(sidecar.url, `PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${MiB + 1}\r\n\r\nstart`);
  await until(() => api.requests.length);
  await open(sidecar.url, { method: 'PUT', body: 'whole' });
  expect(await sidecar.metric('replay_buffer_bytes')).toBe(0);
});

test('a first 401 that has broken off when it is to be passed on gives 502', async () => {
  const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(401).write('x'), { LI_TEST_PATH: 'off' });
  api.onToken = async (res) => {
    api.requests[0].socket.destroy();
    sendJson(await sleep(100, res), 500, {});
  };
  await request(sidecar.url).get('/x').expect(502);
});

test('the connection that brought a 401 is used again', async () => {
  const { api, sidecar } = await proxyTo(revoked);
  await sidecar.call('/x');
  await sidecar.call('/x');
  expect(api.requests[0].socket).toHaveProperty('destroyed', false);
});

test('a request may be replayed for a stale connection and then for a 401, but once for each', async () => {
  const { api, sidecar } = await proxyTo((_req, res) => (api.requests.length === 1 ? res.destroy() : refuse(res)));
  await request(sidecar.url).get('/x').expect(401);
  expect(api.requests.filter(({ url }) => url === '/x')).toHaveLength(3);
});

test('a 403 is not replayed', async () => {
  const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(403).end());
  await request(sidecar.url).get('/x').expect(403);
  expect({ apiCalls: api.requests.length, tokenCalls: api.tokenCalls.length }).toEqual({ apiCalls: 1, tokenCalls: 1 });
});

test('an app that hangs up during the renewal is not replayed', async () => {
  const { api, sidecar } = await proxyTo(revoked);
  const asked = gate();
  api.onToken = asked.open;
  const { socket } = connect(sidecar.url, 'GET /gone HTTP/1.1\r\nHost: localhost\r\n\r\n');
  const tokenResponse = await asked;
  socket.destroy();
  await sidecar.inFlightIs(0);
  api.grant(tokenResponse);
  await sidecar.call('/next');
  expect(api.requests.filter(({ url }) => url === '/gone')).toHaveLength(1);
  expect(await sidecar.metric('requests_total', { code: 499 })).toBe(1);
});

describe('when the API closes an idle connection just as it is reused', () => {
  /** Leaves several connections idle, each of which dies on its next request. */
  async function withStaleConnections() {
    const { api, sidecar } = await proxyTo(
      async (_req, res) => (await until(() => api.requests.length === 3)) && res.end(),
    );
    await times(3, () => sidecar.call('/warm'));
    const stale = new Set(api.sockets);
    api.requests.length = 0;
    api.onRequest = (req, res) => (stale.has(req.socket) ? res.destroy() : accept(req, res));
    return { api, sidecar };
  }

  test.each(['GET', 'HEAD', 'OPTIONS', 'DELETE', 'PUT'])('%s is sent again, on a fresh one', async (method) => {
    const { api, sidecar } = await withStaleConnections();
    const body = method === 'PUT' ? 'content' : '';
    expect((await sidecar.call('/x', { method, body })).status).toBe(200);
    expect(api.requests.map((req) => req.body?.toString())).toEqual([undefined, body]);
    expect(await sidecar.metric('replays_total', { reason: 'stale_connection' })).toBe(1);
  });

  test.each(['POST', 'PATCH'])('%s gets 502', async (method) => {
    const { api, sidecar } = await withStaleConnections();
    expect((await sidecar.call('/x', { method })).json).toMatchObject({ status: 502, code: 'upstream_unreachable' });
    expect(api.requests).toHaveLength(1);
  });

  test('that happens once for a request, also with a 401 in between', async () => {
    const { api, sidecar } = await withStaleConnections();
    api.onRequest = (_req, res) => (api.requests.length === 2 ? refuse(res) : res.destroy());
    await request(sidecar.url).get('/x').expect(502);
    expect(api.requests).toHaveLength(3);
  });

  test('a reset on a fresh connection is not tried again', async () => {
    const { api, sidecar } = await proxyTo((_req, res) => res.destroy());
    await request(sidecar.url).get('/x').expect(502);
    expect(api.requests).toHaveLength(2);
    await request(sidecar.url).get('/x').expect(502);
    expect(api.requests).toHaveLength(3);
  });
});
