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
  const answers = await times(200, () => sidecar.call('/search'));
  expect(answers.map(({ status }) => status)).toEqual(Array(200).fill(200));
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
    expect([status, json.code]).toEqual([503, 'credentials_rejected']);
    expect(json.detail).toMatch(/invalid_client.*LI_CLIENT_SECRET/);
    expect(Number(headers['retry-after'])).toBeGreaterThan(20);
  }
  expect(await sidecar.logged('credentials rejected')).toMatchObject({ level: 'error' });
  expect(simulator.counts).toMatchObject({ tokenCalls: 1, apiCalls: 0 });
  await request(sidecar.adminUrl).get('/livez').expect(200);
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
