import request from 'supertest';
import { call } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { runSimulator } from '../support/upstreams.js';
import { times, until } from '../support/wait.js';

test('a call without credentials arrives authenticated', async () => {
  const sidecar = await runSidecar(await runSimulator());
  const { body } = await request(sidecar.url).get('/search?q=huurrecht&start=1&rows=2').expect(200);
  expect(body.Count).toBe(6);
  expect(body.Documents.map(({ Id }) => Id)).toEqual(['1002', '1003']);
  await request(sidecar.url).get('/documents/1002').expect(200, body.Documents[0]);
});

test('200 requests at a cold start make one token call', async () => {
  const simulator = await runSimulator({ tokenDelay: 0.5 });
  const sidecar = await runSidecar(simulator, {}, { ready: false });
  const responses = await times(200, () => sidecar.call('/search'));
  expect(responses.map(({ status }) => status)).toEqual(Array(200).fill(200));
  expect(simulator.counts.tokenCalls).toBe(1);
  expect(await sidecar.metric('token_lookups_total', { result: 'waited' })).toBeGreaterThan(0);
});

test('no request waits for a renewal that takes 1.5 s, or fails', async () => {
  const simulator = await runSimulator({ tokenDelay: 1.5, tokenLifetime: 6 });
  const sidecar = await runSidecar(simulator);
  const statuses = new Set();
  await until(async () => {
    statuses.add((await sidecar.call('/search')).status);
    return (await sidecar.metric('token_fetches_total', { trigger: 'scheduled', outcome: 'success' })) === 1;
  });
  expect([...statuses]).toEqual([200]);
  expect(await sidecar.metric('token_lookups_total', { result: 'waited' })).toBe(0);
});

test('a 2 s token under steady load costs no request, and about one token call a second', async () => {
  const simulator = await runSimulator({ tokenLifetime: 2 });
  const startedAt = performance.now();
  const sidecar = await runSidecar(simulator);
  const statuses = new Set();
  await until(async () => statuses.add((await sidecar.call('/search')).status) && simulator.counts.tokenCalls >= 4);
  expect([...statuses]).toEqual([200]);
  expect(simulator.counts.expiredTokens).toBe(0);
  expect(simulator.counts.tokenCalls - 1).toBeLessThanOrEqual((performance.now() - startedAt) / 800);
});

test('with a wrong secret it stays up, says so, and leaves the vendor alone', async () => {
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator, { LI_CLIENT_SECRET: 'wrong' }, { ready: false });
  for (const { status, headers, json } of await times(50, () => sidecar.call('/search'))) {
    expect({ status, code: json.code }).toEqual({ status: 503, code: 'credentials_rejected' });
    expect(json.detail).toMatch(/invalid_client.*LI_CLIENT_SECRET/);
    expect(Number(headers['retry-after'])).toBe(5);
  }
  expect(await sidecar.logged('credentials rejected')).toMatchObject({ level: 'error' });
  expect(simulator.counts).toMatchObject({ tokenCalls: 1, apiCalls: 0 });
  await request(sidecar.adminUrl).get('/livez').expect(200);
});

describe('the status page, at the last step of moving a client in docs/clients.md,', () => {
  const logIn = ({ url }) => call(`${url}/token`, { method: 'POST', body: 'client_secret=unused' });

  async function readPage(sidecar) {
    const { text } = await sidecar.admin('/');
    const counter = (name) => Number(new RegExp(`${name}</dt><dd>(\\d+)`).exec(text)[1]);
    const { health, summary } = (await sidecar.admin('/status')).json;
    return { health, summary, logins: counter('answered by the sidecar'), forwarded: counter('Requests forwarded') };
  }

  test.each([
    ['both URLs lead to the sidecar', 'sidecar', 'sidecar', { logins: 1, forwarded: 1 }],
    ['the login still goes to the vendor', 'vendor', 'sidecar', { logins: 0, forwarded: 1 }],
    ['the search still goes to the vendor', 'sidecar', 'vendor', { logins: 1, forwarded: 0 }],
  ])('is healthy, and its counters show that %s', async (_what, loginAt, searchAt, counters) => {
    const vendor = await runSimulator();
    const servers = { vendor, sidecar: await runSidecar(vendor) };
    await logIn(servers[loginAt]);
    await call(`${servers[searchAt].url}/search`);
    expect(await readPage(servers.sidecar)).toMatchObject({ health: 'healthy', ...counters });
  });

  test('reports a wrong secret, with which no search is forwarded though both URLs are right', async () => {
    const sidecar = await runSidecar(await runSimulator(), { LI_CLIENT_SECRET: 'wrong' }, { ready: false });
    await logIn(sidecar);
    await sidecar.call('/search');
    const summary = expect.stringMatching(/reject/);
    expect(await readPage(sidecar)).toEqual({ health: 'down', summary, logins: 1, forwarded: 0 });
  });
});

test('localhost means 127.0.0.1 and, where it exists, ::1', async () => {
  const { networkInterfaces } = await import('node:os');
  const { url } = await runSidecar(await runSimulator(), { LI_LISTEN: 'localhost:0' });
  const hasIpv6 = Object.values(networkInterfaces())
    .flat()
    .some(({ address }) => address === '::1');
  for (const host of hasIpv6 ? ['127.0.0.1', '[::1]'] : ['127.0.0.1']) {
    expect((await call(`${url.replace('localhost', host)}/search`)).status).toBe(200);
  }
});
