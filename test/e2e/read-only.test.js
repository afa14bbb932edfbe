import { join } from 'node:path';
import { tempFile, tempFolder } from '../support/files.js';
import { call, connect } from '../support/http.js';
import { accept, proxyTo } from '../support/upstreams.js';

const READ_ONLY = { LI_READ_ONLY: 'true' };
const REFUSED = { status: 405, headers: { allow: 'GET, HEAD, OPTIONS' }, json: { code: 'method_not_allowed' } };

test.each(['GET', 'HEAD', 'OPTIONS'])('%s is forwarded', async (method) => {
  const { api, sidecar } = await proxyTo(accept, READ_ONLY);
  expect((await sidecar.call('/dossiers/1', { method })).status).toBe(200);
  expect(api.requests.map((req) => req.method)).toEqual([method]);
});

test.each(['POST', 'PUT', 'PATCH', 'DELETE', 'PROPFIND', 'TRACE'])(
  '%s gets 405, with what would do',
  async (method) => {
    const { api, sidecar } = await proxyTo(accept, READ_ONLY);
    expect(await sidecar.call('/dossiers/1', { method })).toMatchObject(REFUSED);
    expect(api.requests).toEqual([]);
  },
);

test.each(['X-HTTP-Method-Override', 'x-http-method', 'X-Method-Override', 'X_HTTP_Method_Override'])(
  'a GET with %s gets 405',
  async (name) => {
    const { api, sidecar } = await proxyTo(accept, READ_ONLY);
    expect(await sidecar.call('/dossiers/1', { headers: { [name]: 'DELETE' } })).toMatchObject(REFUSED);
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
  expect((await sidecar.call('/token', { method: 'POST' })).json).toMatchObject({ token_type: 'Bearer' });
  expect((await sidecar.call('/token', { method: 'DELETE' })).headers.allow).toBe('GET, HEAD, OPTIONS, POST');
  expect(api.requests).toEqual([]);
});

test('a caller without the key hears of the key first', async () => {
  const { sidecar } = await proxyTo(accept, { ...READ_ONLY, LI_ACCESS_KEY: 'key' });
  expect((await sidecar.call('/dossiers/1', { method: 'DELETE' })).status).toBe(401);
  const headers = { Authorization: 'Bearer key' };
  expect(await sidecar.call('/dossiers/1', { method: 'DELETE', headers })).toMatchObject(REFUSED);
});

test("a page's preflight passes, so that the page can read why its request is refused", async () => {
  const { api, sidecar } = await proxyTo(accept, READ_ONLY);
  const Origin = 'http://localhost:3000';
  const asking = { Origin, 'Access-Control-Request-Method': 'DELETE' };
  expect(await sidecar.call('/dossiers/1', { method: 'OPTIONS', headers: asking })).toMatchObject({
    status: 204,
    headers: { 'access-control-allow-methods': 'DELETE' },
  });
  const { json, headers } = await sidecar.call('/dossiers/1', { method: 'DELETE', headers: { Origin } });
  expect(json.detail).toContain('LI_READ_ONLY');
  expect(headers['access-control-allow-origin']).toBe(Origin);
  expect(headers['access-control-expose-headers']).toContain('Allow');
  expect(api.requests).toEqual([]);
});

test('each account decides for itself', async () => {
  const accounts = [
    { name: 'crawler', listen: '127.0.0.1:0' },
    { name: 'editor', listen: '127.0.0.1:0', readOnly: false },
  ];
  const LI_CONFIG = tempFile('li.json', JSON.stringify({ readOnly: true, accounts }));
  const [crawler, editor] = (await proxyTo(accept, { LI_CONFIG })).sidecar.urls;
  expect(await call(`${crawler}/dossiers/1`, { method: 'DELETE' })).toMatchObject(REFUSED);
  expect((await call(`${editor}/dossiers/1`, { method: 'DELETE' })).status).toBe(200);
  expect((await call(editor, { method: 'TRACE' })).headers.allow).toBe('GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS');
});

test('a token file draws a warning, since its reader goes around the sidecar', async () => {
  const { sidecar } = await proxyTo(accept, { ...READ_ONLY, LI_TOKEN_FILE: join(tempFolder(), 'token') });
  expect(sidecar.lines('LI_READ_ONLY does not hold for whoever reads LI_TOKEN_FILE')).toHaveLength(1);
});

test('the status and its page say so', async () => {
  const { sidecar } = await proxyTo(accept, READ_ONLY);
  expect((await sidecar.admin('/status')).json.accounts[0]).toMatchObject({ readOnly: true });
  expect((await sidecar.admin('/')).text).toContain(', read-only</p>');
});
