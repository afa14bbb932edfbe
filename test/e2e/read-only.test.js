import { join } from 'node:path';
import request from 'supertest';
import { tempFile, tempFolder } from '../support/files.js';
import { connect } from '../support/http.js';
import { accept, proxyTo } from '../support/upstreams.js';

const READ_ONLY = { LI_READ_ONLY: 'true' };

function isRefused({ status, headers, body }) {
  expect({ status, allow: headers.allow, code: body.code }).toEqual({
    status: 405,
    allow: 'GET, HEAD, OPTIONS',
    code: 'method_not_allowed',
  });
}

test.each(['GET', 'HEAD', 'OPTIONS'])('%s is forwarded', async (method) => {
  const { api, sidecar } = await proxyTo(accept, READ_ONLY);
  await request(sidecar.url)[method.toLowerCase()]('/dossiers/1').expect(200);
  expect(api.requests.map((req) => req.method)).toEqual([method]);
});

test.each(['POST', 'PUT', 'PATCH', 'DELETE', 'PROPFIND', 'TRACE'])(
  '%s gets 405, with what would do',
  async (method) => {
    const { api, sidecar } = await proxyTo(accept, READ_ONLY);
    await request(sidecar.url)[method.toLowerCase()]('/dossiers/1').expect(isRefused);
    expect(api.requests).toEqual([]);
  },
);

test.each(['X-HTTP-Method-Override', 'x-http-method', 'X-Method-Override', 'X_HTTP_Method_Override'])(
  'a GET with %s gets 405',
  async (name) => {
    const { api, sidecar } = await proxyTo(accept, READ_ONLY);
    await request(sidecar.url).get('/dossiers/1').set(name, 'DELETE').expect(isRefused);
    expect(api.requests).toEqual([]);
  },
);

test('CONNECT hears of the same methods', async () => {
  const { api, sidecar } = await proxyTo(accept, READ_ONLY);
  const response = await connect(sidecar.url, `CONNECT 127.0.0.1:${api.port} HTTP/1.1\r\nHost: localhost\r\n\r\n`)
    .closed;
  expect(response).toContain('\r\nAllow: GET, HEAD, OPTIONS\r\n');
});

test('a login is still answered, and its route allows POST', async () => {
  const { api, sidecar } = await proxyTo(accept, READ_ONLY);
  const { body } = await request(sidecar.url).post('/token').expect(200);
  expect(body).toMatchObject({ token_type: 'Bearer' });
  await request(sidecar.url).delete('/token').expect(405).expect('Allow', 'GET, HEAD, OPTIONS, POST');
  expect(api.requests).toEqual([]);
});

test('a caller without the key hears of the key first', async () => {
  const { sidecar } = await proxyTo(accept, { ...READ_ONLY, LI_ACCESS_KEY: 'key' });
  await request(sidecar.url).delete('/dossiers/1').expect(401);
  await request(sidecar.url).delete('/dossiers/1').auth('key', { type: 'bearer' }).expect(isRefused);
});

test("a page's preflight passes, so that the page can read why its request is refused", async () => {
  const { api, sidecar } = await proxyTo(accept, READ_ONLY);
  const Origin = 'http://localhost:3000';
  const asking = { Origin, 'Access-Control-Request-Method': 'DELETE' };
  await request(sidecar.url)
    .options('/dossiers/1')
    .set(asking)
    .expect(204)
    .expect('Access-Control-Allow-Methods', 'DELETE');
  const { body } = await request(sidecar.url)
    .delete('/dossiers/1')
    .set({ Origin })
    .expect(405)
    .expect('Access-Control-Allow-Origin', Origin)
    .expect('Access-Control-Expose-Headers', /Allow/);
  expect(body.detail).toContain('LI_READ_ONLY');
  expect(api.requests).toEqual([]);
});

test('each account decides for itself', async () => {
  const accounts = [
    { name: 'crawler', listen: '127.0.0.1:0' },
    { name: 'editor', listen: '127.0.0.1:0', readOnly: false },
  ];
  const LI_CONFIG = tempFile('li.json', JSON.stringify({ readOnly: true, accounts }));
  const [crawler, editor] = (await proxyTo(accept, { LI_CONFIG })).sidecar.urls;
  await request(crawler).delete('/dossiers/1').expect(isRefused);
  await request(editor).delete('/dossiers/1').expect(200);
  await request(editor).trace('/').expect(405).expect('Allow', 'GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS');
});

test('a token file draws a warning, since its reader goes around the sidecar', async () => {
  const { sidecar } = await proxyTo(accept, { ...READ_ONLY, LI_TOKEN_FILE: join(tempFolder(), 'token') });
  expect(sidecar.lines('LI_READ_ONLY does not hold for whoever reads LI_TOKEN_FILE')).toHaveLength(1);
});

test('the status and its page say so', async () => {
  const { sidecar } = await proxyTo(accept, READ_ONLY);
  const { body } = await request(sidecar.adminUrl).get('/status').expect(200);
  expect(body.accounts[0]).toMatchObject({ readOnly: true });
  await request(sidecar.adminUrl)
    .get('/')
    .expect(200, /, read-only<\/p>/);
});
