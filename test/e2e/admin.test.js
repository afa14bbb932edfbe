import http from 'node:http';
import request from 'supertest';
import { createAdminApp } from '../../src/admin/app.ts';
import { createLogger } from '../../src/util/logger.ts';
import { call, serve } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator, scriptedApi } from '../support/upstreams.js';
import { gate, times, until } from '../support/wait.js';

async function probes(sidecar) {
  const statusOf = async (path) => (await request(sidecar.adminUrl).get(path)).status;
  return { live: await statusOf('/livez'), started: await statusOf('/startupz'), ready: await statusOf('/readyz') };
}

describe('the probes', () => {
  test('an outage holds up the start for 10 s only', async () => {
    const clock = skippingClock();
    const sidecar = await runSidecar(await runSimulator({ tokenStatus: 500 }), {}, { clock, ready: false });
    await sidecar.logged('token call failed');
    expect(await probes(sidecar)).toEqual({ live: 200, started: 503, ready: 503 });
    clock.skip(10_000);
    expect(await probes(sidecar)).toEqual({ live: 200, started: 200, ready: 503 });
  });

  test.each(['/livez', '/startupz', '/readyz'])('%s gives 200 to a conditional request too', async (path) => {
    const sidecar = await runSidecar(await runSimulator());
    await request(sidecar.adminUrl).get(path).set('If-None-Match', '*').expect(200, 'ok\n');
  });

  test('rejected credentials hold it up for good, and it says why', async () => {
    const clock = skippingClock();
    const sidecar = await runSidecar(await runSimulator({ clientSecret: 'other' }), {}, { clock, ready: false });
    await sidecar.logged('credentials rejected');
    clock.skip(60_000);
    expect(await probes(sidecar)).toEqual({ live: 200, started: 503, ready: 503 });
    await request(sidecar.adminUrl)
      .get('/startupz')
      .expect(/invalid_client/);
  });

  test.each([
    ['always', 'an outage', 200, { tokenStatus: 500 }],
    ['always', 'rejected credentials', 200, { clientSecret: 'other' }],
    ['never', 'an outage', 503, { tokenStatus: 500 }],
    ['never', 'rejected credentials', 503, { clientSecret: 'other' }],
  ])('with LI_START_WITHOUT_TOKEN=%s and %s, /startupz gives %i after 10 s', async (choice, _, status, behaviour) => {
    const clock = skippingClock();
    const env = { LI_START_WITHOUT_TOKEN: choice };
    const sidecar = await runSidecar(await runSimulator(behaviour), env, { clock, ready: false });
    await until(() => sidecar.metric('token_consecutive_failures'));
    expect(await probes(sidecar)).toEqual({ live: 200, started: 503, ready: 503 });
    clock.skip(10_000);
    expect(await probes(sidecar)).toEqual({ live: 200, started: status, ready: 503 });
  });

  test('a token that runs out makes it unready, not unstarted, and its expiry reads 0', async () => {
    const clock = skippingClock();
    const { sidecar } = await proxyTo(accept, {}, { clock });
    expect(await probes(sidecar)).toEqual({ live: 200, started: 200, ready: 200 });
    expect(Math.abs((await sidecar.metric('token_expiry_timestamp_seconds')) - Date.now() / 1000 - 3600)).toBeLessThan(
      20,
    );
    clock.skip(3_600_000);
    expect(await probes(sidecar)).toEqual({ live: 200, started: 200, ready: 503 });
    expect(await sidecar.metric('token_expiry_timestamp_seconds')).toBe(0);
  });
});

test('/status tells the state, without the whole client id', async () => {
  const { api, sidecar } = await proxyTo();
  const { body } = await request(sidecar.adminUrl).get('/status').expect(200);
  expect(body).toMatchObject({ health: 'healthy', redis: 'off' });
  expect(body.accounts).toMatchObject([
    {
      name: 'default',
      clientId: 'a…@example.com',
      upstream: api.url,
      tokens: [{ subsite: 'LI', valid: true, error: null }],
      recentCalls: [{ trigger: 'startup', outcome: 'success' }],
    },
  ]);
});

test('the admin port forwards nothing', async () => {
  const { api, sidecar } = await proxyTo();
  for (const path of ['/search', '/%zz'])
    await request(sidecar.adminUrl)
      .get(path)
      .expect(/admin port.*LI_LISTEN/);
  expect(api.requests).toEqual([]);
});

test('the series that alerts rely on exist from the start, and those of features that are off do not', async () => {
  const { sidecar } = await proxyTo();
  expect(await sidecar.metric('errors_total', { account: 'default', reason: 'token_unavailable' })).toBe(0);
  expect(await sidecar.metric('token_fetches_total', { subsite: 'LI', trigger: 'retry', outcome: 'rejected' })).toBe(0);
  expect(await sidecar.metric('replays_total', { reason: 'unauthorized' })).toBe(0);
  expect(await sidecar.metric('build_info')).toBe(1);
  expect({ redisUp: await sidecar.metric('redis_up'), queueLength: await sidecar.metric('queue_length') }).toEqual({
    redisUp: undefined,
    queueLength: undefined,
  });
});

test('requests are counted by template, so any number of paths and methods makes few series', async () => {
  const { sidecar } = await proxyTo();
  const agent = new http.Agent({ keepAlive: true, maxSockets: 16 });
  const methods = ['GET', 'PROPFIND', 'LOCK', 'SEARCH'];
  await times(1000, (index) =>
    sidecar.call(`/${index % 2 ? 'documents' : `p${index}`}/${index}`, { agent, method: methods[index % 4] }),
  );
  agent.destroy();
  await sidecar.call('/v2/search/?q=1');
  const { text } = await sidecar.admin('/metrics');
  expect(text.match(/^li_proxy_requests_total.*/gm).sort()).toEqual([
    'li_proxy_requests_total{account="default",method="GET",route="/search",code="200"} 1',
    'li_proxy_requests_total{account="default",method="GET",route="other",code="200"} 250',
    'li_proxy_requests_total{account="default",method="other",route="/documents/:id",code="200"} 500',
    'li_proxy_requests_total{account="default",method="other",route="other",code="200"} 250',
  ]);
  expect(await sidecar.metric('request_duration_seconds_count')).toBe(1001);
  expect(await sidecar.metric('token_lookups_total', { result: 'hit' })).toBe(1001);
});

test('durations are recorded in seconds', async () => {
  const clock = skippingClock();
  const mayGrant = gate();
  const api = await scriptedApi(accept, { onToken: (res) => mayGrant.then(() => api.grant(res)) });
  const sidecar = await runSidecar(api, { LI_RATE_LIMIT: '10/s' }, { clock, ready: false });
  const response = sidecar.call('/search');
  await sidecar.inFlightIs(1);
  clock.skip(2000);
  mayGrant.open();
  await response;
  await sidecar.inFlightIs(0);
  for (const name of ['request_duration', 'token_fetch_duration', 'queue_wait']) {
    const upTo = (le) => sidecar.metric(`${name}_seconds_bucket`, { le });
    expect({ name, upToOne: await upTo(1), upToThirty: await upTo(30) }).toEqual({ name, upToOne: 0, upToThirty: 1 });
  }
});

test('at info, a flood of one error writes one warning, and a good request nothing', async () => {
  const { sidecar } = await proxyTo();
  await times(20, (index) => sidecar.call('/x', { method: index % 2 ? 'TRACE' : 'GET' }));
  expect(sidecar.logs.map(({ msg }) => msg)).toEqual(['listening', 'token fetched', 'request failed']);
  expect(await sidecar.metric('errors_total')).toBe(10);
});

test('on a terminal the log is text', () => {
  const lines = [];
  createLogger('info', { isTTY: true, write: (line) => lines.push(line) }).warn(
    { account: 'default', a: 1, b: 'x\ny' },
    'hello',
  );
  expect(lines).toEqual([expect.stringMatching(/^\d\d:\d\d:\d\d WARN {2}hello {2}a=1 {2}b="x\\ny"\n$/)]);
});

describe('POST /quitquitquit', () => {
  async function post(headers, remoteAddress) {
    const quit = import.meta.jest.fn();
    const server = http.createServer(createAdminApp({}, {}, quit));
    if (remoteAddress)
      server.on('connection', (socket) => Object.defineProperty(socket, 'remoteAddress', { value: remoteAddress }));
    const { status } = await call(`${(await serve(server)).url}/quitquitquit`, { method: 'POST', headers });
    if (status === 200) await until(() => quit.mock.calls.length);
    return { status, quits: quit.mock.calls.length };
  }

  test('is off by default', async () => {
    await request((await proxyTo()).sidecar.adminUrl)
      .post('/quitquitquit')
      .expect(403, /LI_QUITQUITQUIT/);
  });

  test('obeys a local program', async () => {
    expect(await post({}, '::ffff:127.0.0.1')).toEqual({ status: 200, quits: 1 });
  });

  test.each(
    [
      [{ Origin: 'http://localhost' }],
      [{ 'Sec-Fetch-Site': 'same-origin' }],
      [{ Host: 'attacker.example' }],
      [{}, '192.0.2.1'],
    ].map(([headers, peer]) => [headers, peer]),
  )('refuses %j from %s', async (headers, peer) => {
    expect(await post(headers, peer)).toEqual({ status: 403, quits: 0 });
  });
});
