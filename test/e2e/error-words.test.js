import net from 'node:net';
import { certificate } from '../support/certificate.js';
import { connect, serve } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { accept, proxyTo, proxyToBytes, scriptedApi } from '../support/upstreams.js';

const BLAMES_THE_URL = /scheme|\bport\b|LI_UPSTREAM_URL|plain http/;
const OK = 'HTTP/1.1 200 OK\r\n';

test.each([
  ['a control byte in a cookie', `${OK}Set-Cookie: a=MARK\x01b\r\n\r\n`, /forbids in its Set-Cookie header.*firewall/],
  ['a control byte in another header', `${OK}X-MARK: \x00\r\n\r\n`, /forbids in a header/],
  ['a space in a name', `${OK}X MARK: 1\r\n\r\n`, /forbids in a header/],
  ['two lengths', `${OK}Content-Length: 1\r\nContent-Length: 2\r\n\r\n`, /its length/],
  ['endless headers', `${OK}X: ${'x'.repeat(70_000)}`, /more than 64 KiB of headers/],
  ['nothing', '', /closed the connection/],
])('a response with %s is named for what it is', async (_what, bytes, cause) => {
  const { json } = await (await proxyToBytes((socket) => socket.end(bytes, 'latin1'))).call('/x');
  expect(json).toMatchObject({ status: 502, detail: expect.stringMatching(cause) });
  expect(json.detail).not.toMatch(BLAMES_THE_URL);
  expect(json.detail).not.toContain('MARK');
});

test('another protocol on the port does point to the URL', async () => {
  const sidecar = await proxyToBytes((socket) => socket.end('SSH-2.0-OpenSSH\r\n'));
  expect((await sidecar.call('/x')).json.detail).toMatch(/scheme and port in LI_UPSTREAM_URL/);
});

test('an address that has worked is not blamed when it refuses connections', async () => {
  const { api, sidecar } = await proxyTo(accept, { LI_RETRY_TIMEOUT: '0' });
  api.close();
  const { detail } = (await sidecar.call('/x')).json;
  expect(detail).toMatch(/ECONNREFUSED.*worked before/);
  expect(detail).not.toMatch(BLAMES_THE_URL);
});

test.each([
  ['hangs up in the handshake', async () => serve(net.createServer((socket) => socket.end())), /handshake.*refused it/],
  ['speaks plain http', () => scriptedApi(), /does not speak TLS.*LI_UPSTREAM_URL/],
  [
    'wants a client certificate',
    (tls) => scriptedApi(accept, { tls: { ...tls, requestCert: true } }),
    /client certificate/,
  ],
])('a server that %s is named for that', async (_what, start, cause) => {
  const tls = await certificate();
  const env = { LI_TOKEN_URL: `${(await scriptedApi()).url}/token`, LI_CA_FILE: tls.file, LI_RETRY_TIMEOUT: '0' };
  const sidecar = await runSidecar({ url: `https://127.0.0.1:${(await start(tls)).port}` }, env);
  expect((await sidecar.call('/x')).json.detail).toMatch(cause);
});

test.each([
  ['unescaped UTF-8', 'GET /search?q=be\xc3\xabindiging HTTP/1.1\r\n', /Percent-encode.*--data-urlencode/],
  ['unescaped Latin-1', 'GET /documents/\xeb HTTP/1.1\r\n', /Percent-encode/],
  ['a space', 'GET /search?q=op staande voet HTTP/1.1\r\n', /%20 for a space/],
  ['a control byte in a header', 'GET / HTTP/1.1\r\nX: \x01\r\n', /control character/],
  ['a bad length', 'PUT / HTTP/1.1\r\nContent-Length: x\r\n', /one valid Content-Length/],
  ['the preface of HTTP/2', 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n', /HTTP\/2/],
])('a request with %s is told what to change', async (_what, head, remedy) => {
  const { sidecar } = await proxyTo(accept);
  const response = await connect(sidecar.url, `${head}Host: localhost\r\n\r\n`).closed;
  expect(response).toMatch(/^HTTP\/1.1 400/);
  expect(response).toMatch(remedy);
  expect(response).not.toMatch(/plain http|indiging|staande/);
});

test('a TLS handshake is told that the port speaks plain http', async () => {
  const { sidecar } = await proxyTo(accept);
  expect(await connect(sidecar.url, '\x16\x03\x01\x02\x00\x01').closed).toMatch(/plain http/);
});

test.each([
  ['Basic', { Authorization: `Basic ${btoa('id:wrong')}` }],
  ['Bearer', {}],
])('a wrong login at the local /token is challenged with %s', async (scheme, headers) => {
  const { sidecar } = await proxyTo(accept, { LI_ACCESS_KEY: 'key' });
  const response = await sidecar.call('/token', { method: 'POST', headers, body: 'grant_type=client_credentials' });
  expect({ status: response.status, challenge: response.headers['www-authenticate'] }).toEqual({
    status: 401,
    challenge: `${scheme} realm="li-token-proxy"`,
  });
});
