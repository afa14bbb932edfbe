// What OAuth servers and the gateways in front of them send, each over a real connection.
import http from 'node:http';
import zlib from 'node:zlib';
import { loadSettings } from '../../src/config/load.ts';
import { TokenEndpoint } from '../../src/token/endpoint.ts';
import { connectTo } from '../../src/upstream/destinations.ts';
import { systemClock } from '../../src/util/clock.ts';
import { afterwards } from '../support/cleanup.js';
import { serve } from '../support/http.js';

const SECRET = 'geheim-é';
/** The server's clock is years away from ours. */
const DATE = 'Tue, 01 Jan 2030 00:00:00 GMT';
const NOW = Date.parse(DATE);
const json = (fields) => JSON.stringify(fields);
const GRANT = json({ access_token: 'a+b/c=', expires_in: 60, scope: 'privé' });
const coded = (coding) => ({ 'Content-Encoding': coding });

/** Resolves to the token or to the failure. */
async function obtain(status, body, headers) {
  const { url } = await serve(
    http.createServer((_req, res) => res.writeHead(status, { Date: DATE, ...headers }).end(body)),
  );
  const env = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: SECRET, LI_UPSTREAM_URL: url };
  const [settings] = (await loadSettings([], env)).accounts;
  const { token: destination } = await connectTo(settings.upstreamUrl, settings.tokenUrl, settings);
  afterwards(() => destination.agent.destroy());
  const options = { destination, subsite: 'LI', settings, clock: systemClock, onAssumedLifetime() {} };
  return new TokenEndpoint(options).obtain().catch((failure) => failure);
}

test.each([
  ['with 201', 201, GRANT],
  ['with 203', 203, GRANT],
  ['as text/html', 200, GRANT, { 'Content-Type': 'text/html' }],
  ['in gzip', 200, zlib.gzipSync(GRANT), coded('gzip')],
  ['in x-gzip', 200, zlib.gzipSync(GRANT), coded('X-GZIP')],
  ['in deflate', 200, zlib.deflateSync(GRANT), coded('deflate')],
  ['in bare deflate', 200, zlib.deflateRawSync(GRANT), coded('deflate')],
  ['in brotli', 200, zlib.brotliCompressSync(GRANT), coded('br')],
  ['in deflate and then brotli', 200, zlib.brotliCompressSync(zlib.deflateSync(GRANT)), coded('deflate, br')],
  ['in gzip twice, declared once', 200, zlib.gzipSync(zlib.gzipSync(GRANT)), coded('gzip')],
  ['in gzip, undeclared', 200, zlib.gzipSync(GRANT)],
  ['in gzip as a transfer coding', 200, zlib.gzipSync(GRANT), { 'Transfer-Encoding': 'gzip, chunked' }],
  ['unpacked, but still declared as gzip', 200, GRANT, coded('gzip')],
  ['with a charset for a coding', 200, GRANT, coded('UTF-8')],
  ['in UTF-16', 200, Buffer.from(`\uFEFF${GRANT}`, 'utf16le')],
  ['in UTF-16BE without a mark', 200, Buffer.from(GRANT, 'utf16le').swap16()],
  ['in UTF-8 declared as UTF-16', 200, GRANT, { 'Content-Type': 'application/json; charset=utf-16' }],
  ['in Latin-1', 200, Buffer.from(GRANT, 'latin1')],
  ['in an unknown charset', 200, Buffer.from(GRANT, 'latin1'), { 'Content-Type': 'text/plain; charset=ansi' }],
  ['as a form', 200, 'access_token=a%2Bb%2Fc%3D&expires_in=60&scope=a+b'],
  ['as a form that is not escaped', 200, 'access_token=a+b/c=&expires=60\n'],
  ['encoded twice', 200, json(GRANT)],
  ['in camel case', 200, json({ accessToken: 'a+b/c=', expiresIn: 60 })],
  ['in Pascal case', 200, json({ AccessToken: 'a+b/c=', ExpiresIn: '60' })],
  ['as "token"', 200, json({ token: 'a+b/c=', expires_in: 60 })],
  ['in two spellings', 200, json({ access_token: 'a+b/c=', accessToken: 'x', token: 'y', expires_in: 60 })],
  ['in a wrapper', 200, `{"success":true,"error":null,"data":${GRANT}}`],
  ['with its scheme in front', 200, json({ access_token: 'Bearer a+b/c=\n', expires_in: 60 })],
  ['of the type BearerToken', 200, json({ access_token: 'a+b/c=', token_type: 'BearerToken', expires_in: '60' })],
])('a token %s is taken', async (_how, ...response) => {
  const token = await obtain(...response);
  expect({ message: token.message, value: token.value?.reveal(), lifetime: token.lifetime }).toEqual({
    message: undefined,
    value: 'a+b/c=',
    lifetime: 60_000,
  });
});

test('zstd is read where Node has it, and named where it has not', async () => {
  const body = Buffer.from(json({ access_token: 'z' }));
  // A frame with one block that is stored as it is (RFC 8878 §3.1.1).
  const frame = Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0x20, body.length, body.length * 8 + 1, 0, 0, ...body]);
  const result = await obtain(200, frame, coded('zstd'));
  expect(result.message ?? result.value.reveal()).toMatch(zlib.zstdDecompressSync ? /^z$/ : /zstd.*Node 22.15/);
});

test.each([
  [{ expires_in: 0 }, 300],
  [{ expires_in: '0' }, 300],
  [{ expires_in: -1 }, 300],
  [{ expires_in: '' }, 300],
  [{ expires_in: 59.5 }, 59.5],
  [{ expires_in: '60s' }, 60],
  [{ expires_in: 2 ** 31 - 1 }, 366 * 86_400],
  [{ expires_in: NOW / 1000 + 60 }, 60],
  [{ expires_in: 60, expires_on: NOW / 1000 + 900 }, 60],
  [{ expires_in: 0, expires_on: `${NOW / 1000 + 60}` }, 60],
  [{ expires_at: NOW + 60_000 }, 60],
  [{ expiresAt: '2030-01-01T01:01:00+01:00' }, 60],
  [{ '.expires': 'Tue, 01 Jan 2030 00:01:00 GMT' }, 60],
  [{ expires_at: '2030-01-01T09:00:00' }, 300],
  [{ expires_at: NOW / 1000 - 60 }, 300],
])('%j gives a life of %d s', async (fields, seconds) => {
  expect((await obtain(200, json({ access_token: 'a', ...fields }))).lifetime).toBe(seconds * 1000);
});

const BOMB = Buffer.alloc(2 ** 20 + 1, ' ');
const lasting = (expires_in) => json({ access_token: 'MARK', expires_in });

test.each([
  [/more than 1 MiB once unpacked/, 200, zlib.gzipSync(BOMB), coded('gzip')],
  [/more than 1 MiB once unpacked/, 200, zlib.brotliCompressSync(BOMB), coded('br')],
  [/damaged gzip data/, 200, zlib.gzipSync(GRANT).subarray(0, 30), coded('gzip')],
  [/unknown Content-Encoding/, 200, Buffer.from([0x1f, 0x9d, 0x90]), coded('compress')],
  [/204 with an empty body/, 204, ''],
  [/cut off or malformed/, 200, '{"access_token":"MARK'],
  [/with XML/, 200, '<OAuth><access_token>MARK</access_token></OAuth>'],
  [/some other content/, 200, 'MARK'],
  [/without a usable access_token/, 200, json({ id_token: 'MARK' })],
  [/without a usable access_token/, 200, json({ access_token: 5 })],
  [/do not fit in a header/, 200, json({ access_token: 'MARK é' })],
  [/more than 32 KiB/, 200, json({ access_token: 'MARK'.repeat(9000) })],
  [/expires_in/, 200, lasting(-60)],
  [/expires_in/, 200, lasting(0.2)],
  [/expires_in/, 200, lasting(true)],
  [/expires_in/, 200, lasting(NOW / 1000 - 60)],
  [/200 \(server_error\).*vendor's/, 200, json({ error: 'server_error' })],
  [/400.*LI_CLIENT_AUTH/, 400, '<h1>Bad Request</h1>'],
  [/403.*firewall/, 403, '<html>MARK</html>'],
  [/403 \(Forbidden\).*firewall/, 403, json({ message: 'Forbidden' })],
  [/407.*HTTPS_PROXY/, 407, ''],
  [/408.*vendor's/, 408, ''],
  [/415 \(Unsupported\).*this form/, 415, json({ title: 'Unsupported' })],
  [/423.*locked/, 423, ''],
  [/429 \(Spike arrest\).*limits logins/, 429, json({ fault: { faultstring: 'Spike arrest' } })],
  [/500 \(C; ErrorId 7\).*the ErrorId/, 500, zlib.gzipSync(json({ Code: 'C', ErrorId: '7' })), coded('gzip')],
  [
    /500 \(Lost \[redacted\]\)/,
    500,
    json({ access_token: 'MARK'.repeat(50_000), message: `Lost ${'MARK'.repeat(50_000)}` }),
  ],
  [/502\. .*vendor's/, 502, Buffer.from([0xff, 1]), coded('gzip')],
  [/503\. .*vendor's/, 503, BOMB],
  [/511.*network asks for a login/, 511, ''],
])('%s is an outage, and does not blame the URL (%d)', async (cause, ...response) => {
  const { message, advice, rejected } = await obtain(...response);
  expect({ text: `${message} ${advice}`, rejected }).toEqual({ text: expect.stringMatching(cause), rejected: false });
  expect(`${message} ${advice}`).not.toMatch(/LI_(UPSTREAM|TOKEN)_URL|MARK/);
});

test.each([
  [/404 \(Not Found\)/, 404, json({ error: 'Not Found' })],
  [/405/, 405, ''],
  [/asks for a token itself/, 401, '', { 'WWW-Authenticate': 'Bearer realm="api"' }],
  [/a web page.*firewall/, 200, '\n<!DOCTYPE html><title>MARK</title>'],
  [/redirect to https:..a.example.login, which/, 302, '', { Location: 'https://u:MARK@a.example/login?s=MARK' }],
])('%s may be a wrong URL (%d)', async (cause, ...response) => {
  const { message, advice, rejected } = await obtain(...response);
  expect({ text: `${message} ${advice}`, rejected }).toEqual({ text: expect.stringMatching(cause), rejected: false });
  expect(advice).toContain('LI_TOKEN_URL');
  expect(message).not.toContain('MARK');
});

test.each([
  [/200 \(invalid_client\).*LI_CLIENT_SECRET/, 200, json({ error: 'invalid_client' })],
  [/200 \(invalid_client: Not you\)/, 200, 'error=invalid_client&error_description=Not+you'],
  [/403 \(access_denied\)/, 403, json({ error: 'access_denied' })],
  [/200 \(incorrect_client_credentials/, 200, json({ error: 'incorrect_client_credentials' })],
  [/401 \(invalid_client: Bad id\)/, 401, json({ ErrorCode: 'invalid_client', Error: 'Bad id' })],
  [/400 \(invalid_client: No\)/, 400, json({ error: { code: 'invalid_client', message: 'No' } })],
  [/401 \(No\)/, 401, json({ errors: [{ code: 401, message: 'No' }] })],
  [/401.*LI_CLIENT_AUTH should be basic/, 401, '', { 'WWW-Authenticate': 'Basic realm="token"' }],
  [/401.*LI_CLIENT_SECRET/, 401, '', { 'WWW-Authenticate': 'Bearer error="invalid_client"' }],
  [/unsupported_grant_type.*LI_CLIENT_AUTH/, 400, json({ error: 'unsupported_grant_type' })],
  [/400 \(invalid_client\)/, 400, zlib.gzipSync(json({ error: 'invalid_client' })), coded('gzip')],
  [/\(x: Eén \[redacted\]\)/, 400, Buffer.from(json({ error: 'x', error_description: `Eén ${SECRET}` }), 'latin1')],
  [
    /\(Ошибка\)/,
    400,
    Buffer.from('{"error":"\xce\xf8\xe8\xe1\xea\xe0"}', 'latin1'),
    { 'Content-Type': 'a/b; charset=windows-1251' },
  ],
])('%s means rejected credentials (%d)', async (cause, ...response) => {
  const { message, advice, rejected } = await obtain(...response);
  expect({ text: `${message} ${advice}`, rejected }).toEqual({ text: expect.stringMatching(cause), rejected: true });
});

test.each([
  ['a long password in a redirect', 302, '', { Location: `https://u:${'MARK'.repeat(99)}@a.example/` }],
  [
    'a token at the end of the searched text',
    400,
    json({ token: 'MARKMARKMARK', error: `${' '.repeat(4090)}MARKMARKMARK` }),
  ],
  ['a token past it', 400, json({ token: 'MARKMARKMARK', error: `${' '.repeat(5000)}MARKMARKMARK` })],
])('no part of %s is quoted', async (_what, ...response) => {
  expect((await obtain(...response)).message).toMatch(/^(?!.*MARK).*(302|400)/);
});

test('only the start of a huge error text is read', async () => {
  const { message } = await obtain(400, json({ error: `start${' '.repeat(1_000_000)}end` }));
  expect(message).toContain('400 (start …)');
});
