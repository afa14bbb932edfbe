import request from 'supertest';
import { tempFile } from '../support/files.js';
import { call } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { until } from '../support/wait.js';

test('each subsite has its own token, picked by the header in any letter case', async () => {
  const onToken = (res, { headers }, api) => api.grant(res, { access_token: `for-${headers['x-subsitecode']}` });
  const api = await scriptedApi(accept, { onToken });
  const sidecar = await runSidecar(api, { LI_SUBSITE: 'Main,ACME' });
  for (const asked of [undefined, '', 'acme', 'MAIN'])
    await sidecar.call('/x', { headers: asked === undefined ? {} : { 'x-subsitecode': asked } });
  expect(api.requests.map(({ headers }) => `${headers['x-subsitecode']} ${headers.authorization}`)).toEqual([
    'Main Bearer for-Main',
    'Main Bearer for-Main',
    'ACME Bearer for-ACME',
    'Main Bearer for-Main',
  ]);
  expect(api.tokenCalls).toHaveLength(2);
});

test('any other subsite is refused, naming the setting, with no call to the vendor', async () => {
  const { api, sidecar } = await proxyTo();
  const { body } = await request(sidecar.url).get('/x').set('X-SubSiteCode', 'constructor').expect(400);
  expect(body).toMatchObject({ status: 400, code: 'unknown_subsite', detail: expect.stringContaining('LI_SUBSITE') });
  expect({ tokenCalls: api.tokenCalls.length, apiCalls: api.requests.length }).toEqual({ tokenCalls: 1, apiCalls: 0 });
});

test('a subsite that is refused does not take the default one down', async () => {
  const onToken = (res, { headers }, api) =>
    headers['x-subsitecode'] === 'LI' ? api.grant(res) : sendJson(res, 400, { error: 'no' });
  const sidecar = await runSidecar(await scriptedApi(accept, { onToken }), { LI_SUBSITE: 'LI,BAD' });
  await request(sidecar.url).get('/x').expect(200);
  const { body } = await request(sidecar.url).get('/x').set('X-SubSiteCode', 'bad').expect(503);
  expect(body.code).toBe('credentials_rejected');
  expect((await sidecar.admin('/status')).json.health).toBe('degraded');
});

async function withAccounts(accounts, options) {
  const LI_CONFIG = tempFile(
    'li.json',
    JSON.stringify({ accounts: accounts.map((each) => ({ listen: '127.0.0.1:0', ...each })) }),
  );
  return runSidecar(await runSimulator(), { LI_CONFIG }, options);
}

test("an account has its own port, credentials and label, and another's failure does not touch it", async () => {
  const sidecar = await withAccounts([{ name: 'bad', clientId: 'x', clientSecret: 'y' }, { name: 'good' }], {
    ready: false,
  });
  const [bad, good] = await Promise.all(sidecar.urls.map((url) => call(`${url}/search`)));
  expect({ badCode: bad.json.code, goodStatus: good.status }).toEqual({
    badCode: 'credentials_rejected',
    goodStatus: 200,
  });
  expect(await sidecar.metric('requests_total', { account: 'good', code: 200 })).toBe(1);
  expect(await sidecar.metric('errors_total', { account: 'good' })).toBe(0);
  await request(sidecar.adminUrl)
    .get('/readyz')
    .expect(503, /Account bad/);
});

test("an account that is over its rate limit, or overloaded, leaves another's alone", async () => {
  const stuck = await scriptedApi(() => {});
  const accounts = [
    { name: 'a', rateLimit: '1/min', queueTimeout: '1s' },
    { name: 'b', upstreamUrl: stuck.url },
    { name: 'c', rateLimit: '1/min' },
  ];
  const { urls } = await withAccounts(accounts, { limits: { requestsInFlight: 1 } });
  call(urls[1]).catch(() => {});
  await until(() => stuck.requests.length);
  const statuses = [];
  for (const index of [0, 0, 1, 2]) statuses.push((await call(`${urls[index]}/search`)).status);
  expect(statuses).toEqual([200, 429, 503, 200]);
});
