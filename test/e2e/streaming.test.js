import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { connect, freePort, open } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, proxyTo, proxyToBytes, scriptedApi } from '../support/upstreams.js';
import { gate, sleep, times, until } from '../support/wait.js';

const GET = 'GET /x HTTP/1.1\r\nHost: localhost\r\n\r\n';
const MiB = 1024 * 1024;
const IMPATIENT = { LI_UPSTREAM_TIMEOUT: '600ms' };

/** `count` MiB, made only as fast as they are taken. */
function megabytes(count) {
  const piece = Buffer.alloc(MiB);
  const source = new Readable({ read: () => source.push(source.made++ < count ? piece : null) });
  source.made = 0;
  /** Resolves once back-pressure has stopped it. */
  source.stalled = () =>
    until(async () => {
      const before = await sleep(200, source.made);
      return before > 0 && before === source.made;
    });
  return source;
}

async function sizeOf(stream) {
  let size = 0;
  for await (const chunk of stream) size += chunk.length;
  return size;
}

test('the head of an event stream, and each event, arrive as they are sent', async () => {
  const started = gate();
  const { sidecar } = await proxyTo((_req, res) => started.open(res.writeHead(200)) ?? res.flushHeaders());
  const response = await open(sidecar.url);
  const stream = await started;
  for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
    stream.write(event);
    expect(`${await once(response, 'data')}`).toBe(event);
  }
});

test('a download waits for a slow reader, for longer than the time-out', async () => {
  const source = megabytes(128);
  const { sidecar } = await proxyTo((_req, res) => source.pipe(res), IMPATIENT);
  const response = await open(sidecar.url);
  await source.stalled();
  await sleep(900);
  expect(source.made).toBeLessThan(64);
  expect(await sizeOf(response)).toBe(128 * MiB);
});

test('an upload waits for a slow API, and is not kept', async () => {
  const body = megabytes(128);
  const mayRead = gate();
  const { sidecar } = await proxyTo((req, res) => mayRead.then(async () => res.end(`${await sizeOf(req)}`)));
  const response = sidecar.call('/x', { method: 'PUT', body });
  await body.stalled();
  expect(body.made).toBeLessThan(64);
  expect(await sidecar.metric('replay_buffer_bytes')).toBe(0);
  mayRead.open();
  expect((await response).text).toBe(`${128 * MiB}`);
});

test('an early response to a large upload reaches an app that sends everything first', async () => {
  const { sidecar } = await proxyTo((_req, res) => res.writeHead(413).end('too large'));
  const connection = connect(sidecar.url, `PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${32 * MiB}\r\n\r\n`);
  await new Promise((resolve) => connection.socket.write(Buffer.alloc(32 * MiB), resolve));
  connection.socket.write(GET);
  await until(() => connection.received.match(/HTTP\/1.1 413/g)?.length === 2);
  expect(connection.error).toBeUndefined();
});

test.each([
  ["the API's", '', /^HTTP\/1.1 413[\s\S]*too large/],
  ['our own', 'X-SubSiteCode: other\r\n', /^HTTP\/1.1 400[\s\S]*unknown_subsite/],
])('%s early response reaches such an app also when the connection is to close', async (_whose, header, response) => {
  const { sidecar } = await proxyTo((_req, res) => res.writeHead(413).end('too large'));
  const head = `PUT / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n${header}Content-Length: ${32 * MiB}\r\n\r\n`;
  const connection = connect(sidecar.url, head);
  connection.socket.write(Buffer.alloc(32 * MiB));
  expect(await connection.closed).toMatch(response);
  expect(connection.error).toBeUndefined();
});

describe('time-outs', () => {
  test('a silent API gives 504, once, and its connection is closed', async () => {
    const { api, sidecar } = await proxyTo(() => {}, IMPATIENT);
    expect((await sidecar.call('/x')).json).toMatchObject({ status: 504, code: 'upstream_timeout' });
    await until(() => api.requests[0].socket.destroyed);
    expect(api.requests).toHaveLength(1);
  });

  test('an API that stops reading an upload gives 504', async () => {
    const { sidecar } = await proxyTo(() => {}, IMPATIENT);
    expect((await sidecar.call('/x', { method: 'PUT', body: megabytes(64) })).status).toBe(504);
  });

  test('silence in the middle of a body cuts it', async () => {
    const { sidecar } = await proxyTo((_req, res) => res.write('x'), IMPATIENT);
    await expect(sidecar.call('/x')).rejects.toThrow('aborted');
    expect(await sidecar.metric('errors_total', { reason: 'upstream_timeout' })).toBe(1);
  });

  test('a body that keeps flowing may take longer than the time-out', async () => {
    const { sidecar } = await proxyTo(async (_req, res) => {
      for (let part = 0; part < 15; part++) await sleep(100, res.write('x'));
      res.end();
    }, IMPATIENT);
    expect((await sidecar.call('/x')).text).toHaveLength(15);
  });

  test("a pause in the app's upload is not the API's silence", async () => {
    const { api, sidecar } = await proxyTo(accept, IMPATIENT);
    const body = new PassThrough();
    body.write('a');
    const response = sidecar.call('/x', { method: 'PUT', body });
    await sleep(1000);
    body.end('b');
    expect({ status: (await response).status, received: `${api.requests[0].body}` }).toEqual({
      status: 200,
      received: 'ab',
    });
  });

  test('an app that never ends its upload gets 408', async () => {
    const { sidecar } = await proxyTo(accept, { LI_UPSTREAM_TIMEOUT: '200ms' }, { limits: { appStall: 400 } });
    const { closed } = connect(sidecar.url, 'PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nx');
    expect(await closed).toMatch(/^HTTP\/1.1 408[\s\S]*neither sent nor read/);
  });

  test('an app that never reads its response is cut off', async () => {
    const { sidecar } = await proxyTo((_req, res) => megabytes(128).pipe(res), IMPATIENT, {
      limits: { appStall: 600 },
    });
    const response = await open(sidecar.url);
    await sidecar.inFlightIs(0);
    await expect(buffer(response)).rejects.toThrow('aborted');
  });
});

describe('when the app hangs up', () => {
  test.each([
    ['before the response', GET, () => {}, 1],
    ['during the response', GET, (_req, res) => res.write('x'), 1],
    ['during its upload', 'PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nx', accept, 1],
    ['with requests pipelined', GET.repeat(15), () => {}, 15],
  ])('%s, the call to the API is cancelled', async (_when, bytes, onRequest, count) => {
    const { api, sidecar } = await proxyTo(onRequest);
    const { socket } = connect(sidecar.url, bytes);
    await until(() => api.requests.length === count);
    socket.destroy();
    await until(() => api.requests.every((req) => req.socket.destroyed));
    await sidecar.inFlightIs(0);
    expect({ requests: await sidecar.metric('requests_total'), errors: await sidecar.metric('errors_total') }).toEqual({
      requests: count,
      errors: 0,
    });
  });

  test.each([0, 200_000])(
    'while it waits for a token with a body of %d bytes, the call is never made',
    async (size) => {
      const asked = gate();
      const api = await scriptedApi(accept, { onToken: asked.open });
      const sidecar = await runSidecar(api, {}, { ready: false });
      const { socket } = connect(
        sidecar.url,
        `PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${size}\r\n\r\n${'x'.repeat(size)}`,
      );
      await sidecar.inFlightIs(1);
      socket.destroy();
      await sidecar.inFlightIs(0);
      api.grant(await asked);
      await sidecar.call('/next');
      expect(api.requests.map(({ url }) => url)).toEqual(['/next']);
    },
  );
});

describe('when the API dies in the middle of a body', () => {
  test.each([
    ['of known length', 'Content-Length: 9\r\n\r\nabc', (socket) => socket.end()],
    ['in chunks', 'Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n', (socket) => socket.end()],
    ['with a bad chunk', 'Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n', (socket) => socket.write('zz\r\n')],
    ['that only a close would end, by a reset', '\r\nabc', (socket) => socket.resetAndDestroy()],
  ])('%s, it never looks complete', async (_kind, bytes, die) => {
    const started = gate();
    const sidecar = await proxyToBytes((socket) =>
      socket.write(`HTTP/1.1 200 OK\r\n${bytes}`, () => started.open(socket)),
    );
    const response = await open(sidecar.url);
    die(await started);
    await expect(text(response)).rejects.toThrow('aborted');
    expect(await sidecar.metric('errors_total', { reason: 'upstream_unreachable' })).toBe(1);
  });

  test('an HTTP/1.0 app gets a reset', async () => {
    const { api, sidecar } = await proxyTo((_req, res) => res.write('abc'));
    const connection = connect(sidecar.url, 'GET / HTTP/1.0\r\n\r\n');
    await until(() => connection.received.endsWith('abc'));
    api.close();
    await connection.closed;
    expect(connection.error.code).toBe('ECONNRESET');
  });
});

test('a refused connection is a 502 that names the cause', async () => {
  const LI_TOKEN_URL = `${(await scriptedApi()).url}/token`;
  const sidecar = await runSidecar(
    { url: `http://127.0.0.1:${await freePort()}` },
    { LI_TOKEN_URL, LI_RETRY_TIMEOUT: '0' },
  );
  const { json, headers } = await sidecar.call('/x');
  expect(json).toMatchObject({ status: 502, detail: expect.stringMatching(/ECONNREFUSED.*LI_UPSTREAM_URL/) });
  expect(headers['proxy-status']).toContain('error=connection_refused');
});

describe('malformed HTTP on a connection that has carried a request', () => {
  const BAD_CHUNK = 'POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n';

  test('is refused in words once that request has been answered', async () => {
    const { sidecar } = await proxyTo(accept);
    const app = connect(sidecar.url, GET);
    await until(() => app.received.endsWith('ok'));
    app.socket.write('nonsense\r\n');
    expect(await app.closed).toMatch(/^HTTP\/1.1 200.*okHTTP\/1.1 400/s);
  });

  test.each([
    ['has no response yet', () => {}, 'nonsense\r\n', /^$/],
    ['has no response yet, and the fault is in a pipelined body', () => {}, BAD_CHUNK, /^$/],
    ['is being answered', (_req, res) => res.write('part'), 'nonsense\r\n', /part\r\n$/],
  ])('only closes it while that request %s', async (_when, onRequest, bytes, received) => {
    const { api, sidecar } = await proxyTo(onRequest);
    const app = connect(sidecar.url, GET);
    await until(() => api.requests.length === 1 && received.test(app.received));
    app.socket.write(bytes);
    expect(await app.closed).toMatch(received);
  });
});

describe('limits', () => {
  test('one request too many gets 503 at once, and the others finish', async () => {
    const release = gate();
    const { sidecar } = await proxyTo(
      (_req, res) => release.then(() => res.end()),
      {},
      { limits: { requestsInFlight: 3 } },
    );
    const held = times(3, () => sidecar.call('/x'));
    await sidecar.inFlightIs(3);
    expect(await sidecar.call('/x')).toMatchObject({
      status: 503,
      json: { code: 'overloaded' },
      headers: { 'retry-after': '1' },
    });
    release.open();
    expect((await held).map(({ status }) => status)).toEqual([200, 200, 200]);
    expect((await sidecar.call('/x')).status).toBe(200);
  });

  test.each([
    ['requests', { requestsInFlight: 20 }],
    ['memory for requests', { requestBytesTotal: 400_000 }],
  ])('a job that takes all the %s that it may leaves room for a search', async (_what, limits) => {
    const { api, sidecar } = await proxyTo((req, res) => req.url === '/search' && res.end(), {}, { limits });
    const refused = [];
    const fetchDocument = () => sidecar.call('/documents/1', { headers: { Priority: 'u=7' } });
    times(30, async () => refused.push((await fetchDocument()).json.code)).catch(() => {});
    await until(() => api.requests.length + refused.length === 30);
    expect(new Set(refused)).toEqual(new Set(['overloaded']));
    expect((await sidecar.call('/search')).status).toBe(200);
  });

  test.each([
    ['headers over 64 KiB', `GET / HTTP/1.1\r\nX: ${'x'.repeat(300_000)}\r\n\r\n`, 431],
    ['headers that never end', 'GET / HTTP/1.1\r\nHost: loc', 408],
    ['a connection that says nothing', '', 408],
    ['an unknown Expect', 'GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nExpect: more\r\n\r\n', 417],
    ['a TLS handshake', '\x16\x03\x01\x02\x00\x01', 400],
    [
      'two ways of framing',
      'POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n',
      400,
    ],
    ['a bad chunk', 'POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n', 400],
  ])('%s: refused and closed', async (_what, bytes, status) => {
    const { api, sidecar } = await proxyTo(accept, {}, { limits: { headerTime: 500 } });
    expect(await connect(sidecar.url, bytes).closed).toMatch(new RegExp(`^HTTP/1.1 ${status}[^]*"code":"bad_request"`));
    await sidecar.inFlightIs(0);
    expect(api.requests.filter(({ body }) => body)).toEqual([]);
  });

  test('an idle keep-alive connection is left open', async () => {
    const { sidecar } = await proxyTo(accept, {}, { limits: { headerTime: 300 } });
    const connection = connect(sidecar.url, GET);
    await sleep(700);
    connection.socket.write(GET);
    await until(() => connection.received.match(/HTTP\/1.1 /g)?.length === 2);
    expect(connection.received.match(/200 OK/g)).toHaveLength(2);
  });
});

test('a large body that waits for a token is read only so far ahead, and arrives whole', async () => {
  const asked = gate();
  const api = await scriptedApi(async (req, res) => res.end(`${await sizeOf(req)}`), { onToken: asked.open });
  const sidecar = await runSidecar(api, {}, { ready: false });
  const body = megabytes(64);
  const response = sidecar.call('/x', { method: 'PUT', body });
  await body.stalled();
  expect(Math.round((await sidecar.metric('replay_buffer_bytes')) / MiB)).toBe(1);
  api.grant(await asked);
  expect((await response).text).toBe(`${64 * MiB}`);
});
