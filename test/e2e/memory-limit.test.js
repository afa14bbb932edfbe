// What the sidecar does near a memory limit, with a gauge that the test sets. `npm run bench:guest` has the real one.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { certificate } from '../support/certificate.js';
import { call, connect, keptAlive, open } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, scriptedApi } from '../support/upstreams.js';
import { gate, sleep, times, until } from '../support/wait.js';

const KiB = 1024;
const MiB = 1024 * KiB;
const BYTES = randomBytes(MiB);

/** `/N` gives N KiB at once, and its last byte when `release` opens. `/drip` gives a byte every 20 ms meanwhile. */
async function under(limit, tls) {
  const usage = { process: 50 * MiB, buffers: 0 };
  const release = gate();
  const response = async (req, res) => {
    if (req.url === '/held') await release;
    const size = Number(/\d+/.exec(req.url));
    if (!size) return accept(req, res);
    res.write(BYTES.subarray(0, size * KiB));
    const drip = req.url.includes('drip') ? setInterval(() => res.write('.'), 20) : undefined;
    await Promise.race([release, once(res, 'close')]);
    clearInterval(drip);
    res.end('.');
  };
  const api = await scriptedApi(response, { tls });
  const memoryGauge = { limit: limit * MiB, read: () => ({ ...usage }) };
  const sidecar = await runSidecar(api, { LI_LOG_LEVEL: 'debug', LI_CA_FILE: tls?.file }, { memoryGauge });
  const actions = (action) => sidecar.metric('memory_actions_total', { action });
  /** Resolves once all but the last byte has come. */
  const download = async (path) => {
    const response = await open(sidecar.url + path);
    const outcome = buffer(response).then(
      () => 'whole',
      ({ code }) => code,
    );
    await until(() => response.socket.bytesRead >= /\d+/.exec(path) * KiB);
    return { outcome };
  };
  /** Takes the use to the limit, until `count` transfers have been cut. */
  const fillUntilCut = (count) => {
    const cutBefore = sidecar.lines('request failed').length;
    const isFull = () => sidecar.lines('request failed').length - cutBefore < count;
    Object.defineProperty(usage, 'buffers', { enumerable: true, get: () => (isFull() ? limit * MiB : 0) });
  };
  return { api, sidecar, usage, release, actions, download, fillUntilCut };
}

const outcomesOf = (downloads) => Promise.all(downloads.map(({ outcome }) => outcome));

test('well under the limit, a crowd of transfers is left alone', async () => {
  const { api, sidecar, usage, release, download } = await under(256);
  usage.buffers = 140 * MiB;
  const downloads = await times(80, () => download('/100'));
  expect((await call(`${sidecar.url}/search`, { agent: keptAlive() })).headers.connection).toBe('keep-alive');
  release.open();
  expect(await outcomesOf(downloads)).toEqual(Array(80).fill('whole'));
  expect(api.requests).toHaveLength(81);
  expect(await sidecar.metric('memory_actions_total')).toBe(0);
  expect((await sidecar.admin('/status')).json.findings).toEqual([]);
});

test('near the limit, a crowd of connections is not kept, and a few are', async () => {
  const { sidecar, usage, actions } = await under(256);
  usage.process = 200 * MiB;
  const connectionOf = async () => (await call(`${sidecar.url}/x`, { agent: keptAlive() })).headers.connection;
  await sleep(20);
  expect(await connectionOf()).toBe('keep-alive');
  await times(70, () => once(connect(sidecar.url).socket, 'connect'));
  expect(await connectionOf()).toBe('close');
  expect(await actions('close')).toBe(1);
  expect((await sidecar.admin('/status')).json).toMatchObject({
    health: 'healthy',
    findings: [{ severity: 'notice' }],
  });
});

test('nearer still, a crowd of requests is refused, and a few are served', async () => {
  const { api, sidecar, usage, release, actions } = await under(256);
  usage.process = 250 * MiB;
  const held = times(32, async () => (await sidecar.call('/held')).status);
  await until(() => api.requests.length === 32);
  expect(await sidecar.call('/x')).toMatchObject({ json: { code: 'overloaded' }, headers: { 'retry-after': '1' } });
  release.open();
  expect(await held).toEqual(Array(32).fill(200));
  expect(await actions('refuse')).toBe(1);
  expect(await sidecar.logged('memory is near its limit')).toMatchObject({ level: 'warn', action: 'refuse' });
  expect((await sidecar.admin('/status')).json.summary).toMatch(/near its memory limit.*raise the memory limit/);
});

test('a small limit is not near from the start', async () => {
  const { api, sidecar, release } = await under(96);
  const held = times(80, async () => (await sidecar.call('/held')).status);
  await until(() => api.requests.length === 80);
  release.open();
  expect(await held).toEqual(Array(80).fill(200));
});

describe("when the kernel's buffers fill the memory", () => {
  test('the largest transfers are cut, and no more of them than it takes', async () => {
    const { sidecar, release, actions, download, fillUntilCut } = await under(256);
    const downloads = await times(4, (index) => download(`/drip/${[200, 900, 100, 500][index]}`));
    fillUntilCut(2);
    await until(async () => (await actions('cut')) === 2);
    release.open();
    expect(await outcomesOf(downloads)).toEqual(['whole', 'ECONNRESET', 'whole', 'ECONNRESET']);
    expect(await sidecar.metric('errors_total', { reason: 'overloaded' })).toBe(2);
    expect((await sidecar.admin('/status')).json).toMatchObject({ health: 'degraded', appAffected: true });
  });

  test('a stalled one goes before a larger one that moves', async () => {
    const { release, actions, download, fillUntilCut } = await under(256);
    const downloads = [await download('/drip/900'), await download('/100')];
    await sleep(600);
    fillUntilCut(1);
    await until(() => actions('cut'));
    release.open();
    expect(await outcomesOf(downloads)).toEqual(['whole', 'ECONNRESET']);
  });

  test('a small response is spared', async () => {
    const { usage, release, actions, download } = await under(256);
    const downloads = [await download('/drip/30'), await download('/100')];
    usage.buffers = 256 * MiB;
    await until(() => actions('cut'));
    release.open();
    expect(await outcomesOf(downloads)).toEqual(['whole', 'ECONNRESET']);
  });

  test.each(['http', 'https'])('an upload over %s is cut at both ends, and is not sent again', async (scheme) => {
    const { api, sidecar, usage } = await under(256, scheme === 'https' ? await certificate() : undefined);
    const body = new PassThrough();
    body.write(BYTES.subarray(0, 200 * KiB));
    const outcome = sidecar.call('/x', { method: 'PUT', body }).catch(({ code }) => code);
    await until(() => api.requests[0]?.socket.bytesRead > 200 * KiB);
    usage.buffers = 256 * MiB;
    expect(await outcome).toBe('ECONNRESET');
    await until(() => api.requests[0].destroyed);
    await sidecar.inFlightIs(0);
    expect((await sidecar.call('/search')).status).toBe(200);
    expect(api.requests.map(({ url }) => url)).toEqual(['/x', '/search']);
  });
});

test('a process that has stayed large cuts nothing, as that would free nothing', async () => {
  const { usage, release, download } = await under(256);
  usage.process = 250 * MiB;
  const downloads = await times(4, () => download('/drip/900'));
  await sleep(100);
  release.open();
  expect(await outcomesOf(downloads)).toEqual(Array(4).fill('whole'));
});
