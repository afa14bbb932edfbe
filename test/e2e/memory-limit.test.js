// What the sidecar does under a memory limit, with a gauge that the test sets. `npm run bench:guest` has the real one.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { call, connect, keptAlive, open } from '../support/http.js';
import { skippingClock } from '../support/sidecar.js';
import { accept, proxyTo } from '../support/upstreams.js';
import { gate, times, until } from '../support/wait.js';

const MiB = 1024 * 1024;
const LARGE = randomBytes(9 * MiB);
const SEARCH = LARGE.subarray(0, 200_000);

/** There is room for two large bodies. The API holds the end of each one back until `release` opens. */
async function withLimit(env) {
  const usage = { process: 124 * MiB, buffers: 0 };
  const release = gate();
  const answer = async (req, res) => {
    if (req.url === '/small') return accept(req, res);
    if (req.method === 'PUT') return release.then(() => accept(req, res));
    if (req.url === '/search') return res.write(SEARCH, () => res.end());
    if (req.url === '/error') res.statusCode = 500;
    if (req.url !== '/chunked') res.setHeader('Content-Length', LARGE.length);
    res.write(LARGE.subarray(0, -1));
    await release;
    res.end(LARGE.subarray(-1));
  };
  const memoryGauge = { limit: 256 * MiB, read: () => usage };
  const { api, sidecar } = await proxyTo(answer, env, { memoryGauge });
  const waitingIs = (count) => until(async () => (await sidecar.metric('requests_waiting_for_memory')) === count);
  return { api, sidecar, usage, release, waitingIs };
}

const outcomeOf = (answering) =>
  answering.then(
    ({ status, body, json }) => json?.code ?? (body.equals(LARGE) ? 'whole' : `${status} with ${body.length} bytes`),
    ({ code }) => code,
  );

test.each(['/sized', '/chunked', '/error'])(
  'downloads of %s wait for room and arrive whole, while searches go on',
  async (path) => {
    const { sidecar, usage, release, waitingIs } = await withLimit();
    const downloads = times(6, () => outcomeOf(sidecar.call(path)));
    await waitingIs(4);
    usage.buffers = 70 * MiB;
    expect((await sidecar.call('/search')).body).toHaveBytes(SEARCH);
    const { findings } = (await sidecar.admin('/status')).json;
    expect(findings.map(({ what }) => what)).toContain('4 requests are waiting for memory');
    usage.buffers = 0;
    release.open();
    expect(await downloads).toEqual(Array(6).fill('whole'));
  },
);

test.each([
  ['of a stated length', () => LARGE],
  ['in chunks', () => Readable.from([LARGE])],
])('uploads %s wait for room and arrive whole', async (_how, bodyOf) => {
  const { api, sidecar, release, waitingIs } = await withLimit();
  const uploads = times(4, async () => (await sidecar.call('/x', { method: 'PUT', body: bodyOf() })).status);
  await waitingIs(2);
  release.open();
  expect(await uploads).toEqual([200, 200, 200, 200]);
  for (const { body } of api.requests) expect(body).toHaveBytes(LARGE);
});

test.each(['/sized', '/chunked'])(
  'an app that reads in another order than it asked gets a clear refusal of %s',
  async (path) => {
    const { sidecar, release } = await withLimit({ LI_UPSTREAM_TIMEOUT: '2s' });
    release.open();
    const unread = await times(2, () => open(`${sidecar.url}/sized`));
    const { json, headers } = await sidecar.call(path);
    expect(json).toMatchObject({ status: 503, code: 'overloaded', detail: expect.stringContaining('memory limit') });
    expect(headers['retry-after']).toBe('1');
    for (const answer of unread) expect(await buffer(answer)).toHaveBytes(LARGE);
    expect(await outcomeOf(sidecar.call(path))).toBe('whole');
  },
);

test('a POST whose answer gets no room is cut, since a 503 would ask for it again', async () => {
  const { sidecar, release } = await withLimit({ LI_UPSTREAM_TIMEOUT: '2s' });
  release.open();
  await times(2, async () => (await open(`${sidecar.url}/sized`)).on('error', () => {}));
  expect(await outcomeOf(sidecar.call('/sized', { method: 'POST' }))).toBe('ECONNRESET');
  expect(await sidecar.logged('request failed')).toMatchObject({ code: 'overloaded' });
});

test('a short upload in chunks does not wait for the downloads', async () => {
  const { api, sidecar, release, waitingIs } = await withLimit();
  const downloads = times(3, () => outcomeOf(sidecar.call('/sized')));
  await waitingIs(1);
  expect((await sidecar.call('/small', { method: 'POST', body: Readable.from(['a', 'b']) })).status).toBe(200);
  expect(`${api.requests.at(-1).body}`).toBe('ab');
  release.open();
  await downloads;
});

test('all but a few downloads give their connection up while they wait, and are asked for once more', async () => {
  const { api, sidecar, release, waitingIs } = await withLimit({ LI_MAX_CONNECTIONS: '8' });
  const downloads = times(10, () => outcomeOf(sidecar.call('/sized')));
  await waitingIs(8);
  expect((await sidecar.call('/small')).status).toBe(200);
  release.open();
  expect(await downloads).toEqual(Array(10).fill('whole'));
  expect(api.requests.filter(({ url }) => url === '/sized')).toHaveLength(10 + 4);
});

test.each([
  ['/small', 80, 1],
  ['/small', 88, 3],
  ['/search', 88, 1],
])('three calls of %s with %i MiB in the buffers take %i connections to the API', async (path, buffers, count) => {
  const { api, sidecar, usage } = await withLimit();
  api.onRequest = accept;
  usage.buffers = buffers * MiB;
  for (let sent = 0; sent < 3; sent++) expect((await sidecar.call(path)).status).toBe(200);
  expect(new Set(api.requests.map(({ socket }) => socket)).size).toBe(count);
});

test('with more calls under way than the memory could take answers for, a used connection serves no download', async () => {
  const { api, sidecar } = await withLimit();
  const release = gate();
  api.onRequest = (req, res) => (req.url === '/held' ? release.then(() => accept(req, res)) : accept(req, res));
  const held = times(15, () => sidecar.call('/held'));
  await until(() => api.requests.length === 15);
  await sidecar.call('/search');
  await sidecar.call('/document');
  expect(new Set(api.requests.map(({ socket }) => socket)).size).toBe(17);
  release.open();
  await held;
});

test("answers that wait unread are refused once the kernel's buffers fill the memory", async () => {
  const { sidecar, usage, release, waitingIs } = await withLimit();
  const downloads = times(3, () => outcomeOf(sidecar.call('/sized')));
  await waitingIs(1);
  usage.buffers = 100 * MiB;
  await waitingIs(0);
  release.open();
  expect((await downloads).sort()).toEqual(['overloaded', 'whole', 'whole']);
});

test('what the kernel still holds of finished answers counts, until the app has read it', async () => {
  const { sidecar, usage, release, waitingIs } = await withLimit();
  release.open();
  usage.buffers = 18 * MiB;
  const download = outcomeOf(sidecar.call('/sized'));
  await waitingIs(1);
  usage.buffers = 0;
  expect(await download).toBe('whole');
});

test('apps that hang up give their room and their place back', async () => {
  const { sidecar, release, waitingIs } = await withLimit();
  const apps = await times(4, () => connect(sidecar.url, 'GET /sized HTTP/1.1\r\nHost: localhost\r\n\r\n'));
  await waitingIs(2);
  for (const { socket } of apps) socket.destroy();
  await sidecar.inFlightIs(0);
  const answers = await times(2, () => open(`${sidecar.url}/sized`));
  release.open();
  for (const answer of answers) expect(await buffer(answer)).toHaveBytes(LARGE);
});

test('a process that has grown to its limit keeps no connection, and still serves searches and downloads', async () => {
  const { sidecar, usage, release } = await withLimit();
  release.open();
  const agent = keptAlive();
  expect((await call(`${sidecar.url}/small`, { agent })).headers.connection).toBe('keep-alive');
  usage.process = 250 * MiB;
  expect(await call(`${sidecar.url}/small`, { agent })).toMatchObject({
    status: 200,
    headers: { connection: 'close' },
  });
  expect(await outcomeOf(sidecar.call('/sized'))).toBe('whole');
});

test('near the limit, a crowd is turned away', async () => {
  const { sidecar, usage, release } = await withLimit();
  usage.process = 250 * MiB;
  const upload = { method: 'PUT', body: SEARCH.subarray(0, 60_000) };
  const crowd = times(60, async () => (await sidecar.call('/x', upload)).status);
  await until(() => sidecar.metric('errors_total', { reason: 'overloaded' }));
  release.open();
  expect(new Set(await crowd)).toEqual(new Set([200, 503]));
});

test('a middling download does not overtake a large one that waits', async () => {
  const { api, sidecar, release, waitingIs } = await withLimit();
  const downloads = times(3, () => outcomeOf(sidecar.call('/sized')));
  await waitingIs(1);
  api.onRequest = (_req, res) => res.end(LARGE.subarray(0, MiB));
  const middling = sidecar.call('/middling');
  await waitingIs(2);
  release.open();
  expect((await middling).body).toHaveBytes(LARGE.subarray(0, MiB));
  expect(await downloads).toEqual(Array(3).fill('whole'));
});

test("when the kernel's buffers fill the memory, a crowd of connections without a request is closed", async () => {
  const { sidecar, usage, release } = await withLimit();
  const busy = sidecar.call('/x', { method: 'PUT' });
  const crowd = await times(520, () => connect(sidecar.url));
  const last = connect(sidecar.url, 'GET /small HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await until(() => last.received);
  usage.buffers = 100 * MiB;
  last.socket.write('GET /small HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await Promise.all(crowd.map(({ closed }) => closed));
  expect(await sidecar.logged('request failed')).toMatchObject({ detail: expect.stringContaining('520 connections') });
  release.open();
  expect((await busy).status).toBe(200);
});

test('the limit bounds the connections of an app that leaks them, at one for each 32 KiB', async () => {
  const usage = { process: 0, buffers: 0 };
  const clock = skippingClock();
  const { sidecar } = await proxyTo(accept, {}, { memoryGauge: { limit: 3 * 32 * 1024, read: () => usage }, clock });
  const leaked = [];
  while (leaked.length < 3) {
    leaked.push(connect(sidecar.url));
    await once(leaked.at(-1).socket, 'connect');
    // The sidecar has taken that connection by the time that it has answered a later one.
    await sidecar.admin('/livez');
  }
  clock.skip(5000);
  expect((await sidecar.call('/x')).status).toBe(200);
  await leaked[0].closed;
  expect(leaked.map(({ socket }) => socket.destroyed)).toEqual([true, false, false]);
});
