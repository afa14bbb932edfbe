// The app's connections to the sidecar: at their limit, and while the sidecar stops.
import { tempFile } from '../support/files.js';
import { call, connect, keptAlive } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, proxyTo, scriptedApi } from '../support/upstreams.js';
import { gate, until } from '../support/wait.js';

const GET = 'GET /x HTTP/1.1\r\nHost: localhost\r\n\r\n';
const responded = (app, count = 1) => until(() => app.received.match(/HTTP\/1.1 200/g)?.length === count);

describe('at the limit on connections', () => {
  const withRoomFor = (appConnections, onRequest = accept, clock = undefined) =>
    proxyTo(onRequest, {}, { limits: { appConnections }, clock });

  test('the one that has been idle longest makes room, and not the oldest', async () => {
    const { sidecar } = await withRoomFor(2);
    const reused = connect(sidecar.url, GET);
    await responded(reused);
    const leaked = connect(sidecar.url, GET);
    await responded(leaked);
    reused.socket.write(GET);
    await responded(reused, 2);
    expect(sidecar.lines('leaks')).toEqual([]);

    expect((await sidecar.call('/x')).status).toBe(200);
    await leaked.closed;
    reused.socket.write(GET);
    await responded(reused, 3);
    expect(sidecar.lines('an app leaks connections')).toMatchObject([{ level: 'warn' }]);
  });

  test('a leak is a finding until half a minute after the last connection was closed for it', async () => {
    const clock = skippingClock();
    const { sidecar } = await withRoomFor(1, accept, clock);
    const findings = async () => (await sidecar.admin('/status')).json.findings;
    await responded(connect(sidecar.url, GET));
    clock.skip(5000);
    await sidecar.call('/x');
    expect(await findings()).toMatchObject([
      { part: 'app', severity: 'notice', advice: expect.stringContaining('one HTTP client') },
    ]);
    clock.skip(30_000);
    expect(await findings()).toEqual([]);
  });

  test.each([
    ['waits for its response', GET.replace('/x', '/held'), ''],
    ['has sent half of a head', 'GET /x HTTP/1.1\r\n', 'Host: localhost\r\n\r\n'],
    [
      'is still uploading after its response',
      'POST /token HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\na',
      `b${GET}`,
    ],
  ])('one that %s stays, and the new one is refused', async (_what, start, rest) => {
    const release = gate();
    const clock = skippingClock();
    const hold = (req, res) => (req.url === '/held' ? release.then(() => accept(req, res)) : accept(req, res));
    const { sidecar } = await withRoomFor(1, hold, clock);
    const busy = connect(sidecar.url, GET);
    await responded(busy);
    await new Promise((resolve) => busy.socket.write(start, resolve));
    // The sidecar has read that by the time that it has answered something which was sent later.
    await sidecar.admin('/livez');
    clock.skip(5000);

    expect(await connect(sidecar.url, GET).closed).toBe('');
    expect(await sidecar.logged('request failed')).toMatchObject({ code: 'overloaded' });
    release.open();
    busy.socket.write(rest);
    await until(() => busy.received.match(/\r\n\r\nok/g)?.length === 2);
  });

  test('one whose upload has stopped for good after its response makes room after half a minute', async () => {
    const clock = skippingClock();
    const { sidecar } = await withRoomFor(1, accept, clock);
    const stalled = connect(sidecar.url, 'POST /token HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\na');
    await responded(stalled);
    await sidecar.inFlightIs(0);
    clock.skip(30_000);
    expect((await sidecar.call('/x')).status).toBe(200);
    await stalled.closed;
  });

  test('one that never sends anything makes room after a second', async () => {
    const clock = skippingClock();
    const { sidecar } = await withRoomFor(1, accept, clock);
    const silent = connect(sidecar.url);
    expect(await connect(sidecar.url, GET).closed).toBe('');
    clock.skip(1000);
    expect((await sidecar.call('/x')).status).toBe(200);
    await silent.closed;
  });
});

test('a stop waits for a request that an idle account gets while another account is finishing', async () => {
  const held = new Map();
  const api = await scriptedApi((req, res) => (req.url === '/' ? res.end() : held.set(req.url, res)));
  const accounts = ['busy', 'idle'].map((name) => ({ name, listen: '127.0.0.1:0' }));
  const sidecar = await runSidecar(api, { LI_CONFIG: tempFile('li.json', JSON.stringify({ accounts })) });
  const [busy, idle] = sidecar.urls;
  const agent = keptAlive();
  await call(idle, { agent });
  const first = call(`${busy}/first`);
  await until(() => held.has('/first'));

  const stopped = sidecar.stop();
  await until(() => call(idle).then(() => false, Boolean));
  const late = call(`${idle}/late`, { agent });
  await until(() => held.has('/late'));
  held.get('/first').end();
  await first;
  await sidecar.inFlightIs(1);
  held.get('/late').end('whole');
  expect((await late).text).toBe('whole');
  expect({ isDrained: await stopped }).toEqual({ isDrained: true });
  expect(sidecar.lines('were cut')).toEqual([]);
});
