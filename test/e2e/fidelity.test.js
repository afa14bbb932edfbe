import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { certificate } from '../support/certificate.js';
import { SEEDED } from '../support/fake-clock.js';
import { connect } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { proxyTo, proxyToBytes, scriptedApi } from '../support/upstreams.js';
import { until } from '../support/wait.js';

const CLOSE = 'Host: localhost\r\nConnection: close\r\n';
const exchange = (sidecar, bytes) => connect(sidecar.url, bytes).closed;
const answering = (bytes) => proxyToBytes((socket) => socket.end(bytes, 'latin1'));
const ours = (headers) => headers.filter((_, index) => /^x-t/i.test(headers[index - (index % 2)]));

describe('toward the API', () => {
  test.each([
    "/search?q=l'%C3%A9tat&fq=A%3A2|010&fq=b+c",
    '/documents/a%2Fb',
    '//x',
    '//',
    '//a:b/[',
    '/%zz',
    '/a/../b/./c',
    '/a\\b?',
    '/?x=http://y',
    '/metrics',
    '/token',
  ])('GET %s arrives with the same bytes', async (path) => {
    const { api, sidecar } = await proxyTo();
    expect((await sidecar.call(path)).status).toBe(200);
    expect(api.requests.map(({ url }) => url)).toEqual([path]);
  });

  test('any target and any headers arrive as they were sent, and come back as they were answered', async () => {
    const chars = (from, to) => fc.integer({ min: from, max: to }).map((code) => String.fromCharCode(code));
    const name = fc.stringMatching(/^[xX]-[tT][a-cA-C!#$%&'*+.^_`|~]{0,2}$/);
    const value = fc.string({ unit: fc.oneof(chars(0x21, 0x7e), chars(0xa1, 0xff)), maxLength: 30 });
    const { api, sidecar } = await proxyTo((req, res) => res.writeHead(200, ours(req.rawHeaders)).end());
    const cases = [
      fc.string({ unit: chars(0x21, 0x7e), maxLength: 40 }),
      fc.array(fc.tuple(name, value)),
      fc.boolean(),
    ];
    const property = fc.asyncProperty(...cases, async (path, headers, hasBody) => {
      const head = `PUT /${path} HTTP/1.1\r\n${CLOSE}${headers.map((pair) => `${pair.join(': ')}\r\n`).join('')}`;
      const response = await exchange(sidecar, head + (hasBody ? 'Content-Length: 1\r\n\r\nx' : '\r\n'));
      const seen = api.requests.at(-1);
      expect(seen.url).toBe(`/${path}`);
      // Headers of one name keep their order; Node groups them under the first spelling.
      const byName = (pairs) =>
        pairs.map(([key, text]) => [key.toLowerCase(), text]).sort(([a], [b]) => (a > b) - (a < b));
      const pairs = ours(seen.rawHeaders).flatMap((key, index, all) => (index % 2 ? [] : [[key, all[index + 1]]]));
      expect(byName(pairs)).toEqual(byName(headers));
      expect(response).toContain(`200 OK\r\n${pairs.map((pair) => `${pair.join(': ')}\r\n`).join('')}`);
    });
    await fc.assert(property, SEEDED);
  });

  test('a base path goes in front', async () => {
    const api = await scriptedApi();
    const sidecar = await runSidecar({ url: `${api.url}/li/v2/` });
    for (const path of ['/', '//x?a=..', '/a..b/...']) await sidecar.call(path);
    expect(api.requests.map(({ url }) => url)).toEqual(['/li/v2/', '/li/v2//x?a=..', '/li/v2/a..b/...']);
  });

  test("the app's Authorization is replaced, hop-by-hop headers are dropped, and nothing else is added", async () => {
    const { api, sidecar } = await proxyTo();
    const hop =
      'Connection: authorization, X-A\r\nX-A: 1\r\nKeep-Alive: 5\r\nTE: trailers\r\nProxy-Authorization: p\r\n';
    await exchange(
      sidecar,
      `GET / HTTP/1.1\r\n${CLOSE}${hop}Authorization: a\r\nauthorization: b\r\nX-Keep: 1\r\n\r\n`,
    );
    const host = `127.0.0.1:${api.port}`;
    expect(api.requests[0].rawHeaders).toEqual([
      'host',
      host,
      'X-Keep',
      '1',
      'Authorization',
      'Bearer token-1',
      'X-SubSiteCode',
      'LI',
      'Connection',
      'keep-alive',
    ]);
  });

  test.each([
    ['a chunked GET', 'GET', 'Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n'],
    ['a DELETE', 'DELETE', 'Content-Length: 3\r\n\r\nabc'],
    ['a WebDAV method', 'PROPFIND', 'Content-Length: 3\r\n\r\nabc'],
    ['a GET whose Connection names its length', 'GET', 'Connection: content-length\r\nContent-Length: 3\r\n\r\nabc'],
    ['a POST with Expect', 'POST', 'Expect: 100-continue\r\nContent-Length: 3\r\n\r\nabc'],
    ['a POST that announces trailers in vain', 'POST', 'Trailer: X\r\nContent-Length: 3\r\n\r\nabc'],
    [
      "Java's h2c offer",
      'POST',
      'Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\nContent-Length: 3\r\n\r\nabc',
    ],
  ])('the body of %s arrives, with the token', async (_what, method, rest) => {
    const { api, sidecar } = await proxyTo();
    expect(await exchange(sidecar, `${method} / HTTP/1.1\r\n${CLOSE}${rest}`)).toContain('200 OK');
    const received = api.requests.map((req) => ({
      method: req.method,
      body: `${req.body}`,
      authorization: req.headers.authorization,
    }));
    expect(received).toEqual([{ method, body: 'abc', authorization: 'Bearer token-1' }]);
  });

  test('request trailers arrive, but not a credential among them', async () => {
    const { api, sidecar } = await proxyTo();
    await exchange(
      sidecar,
      `PUT / HTTP/1.1\r\n${CLOSE}Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nX-Sum: 1\r\nAuthorization: k\r\n\r\n`,
    );
    expect(api.requests[0].rawTrailers).toEqual(['X-Sum', '1']);
  });

  test('3,000 small headers all arrive', async () => {
    const { api, sidecar } = await proxyTo();
    await exchange(sidecar, `GET / HTTP/1.1\r\n${CLOSE}${'X-T: 1\r\n'.repeat(3000)}\r\n`);
    expect(ours(api.requests[0].rawHeaders)).toHaveLength(6000);
  });

  test('a WebSocket upgrade gets a plain response, and the connection stays usable', async () => {
    const { api, sidecar } = await proxyTo();
    const connection = connect(
      sidecar.url,
      'GET /ws HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n',
    );
    await until(() => connection.received.endsWith('ok'));
    connection.socket.write(`GET /next HTTP/1.1\r\n${CLOSE}\r\n`);
    expect((await connection.closed).match(/200 OK/g)).toHaveLength(2);
    expect(api.requests[0].headers.upgrade).toBeUndefined();
  });

  test('pipelined requests are answered in order', async () => {
    const { api, sidecar } = await proxyTo(async (req, res) => {
      if (req.url === '/1') await until(() => api.requests.length === 2);
      res.end(`<${req.url}>`);
    });
    const response = await exchange(
      sidecar,
      `GET /1 HTTP/1.1\r\nHost: localhost\r\n\r\nGET /2 HTTP/1.1\r\n${CLOSE}\r\n`,
    );
    expect(response.match(/<.*?>/g)).toEqual(['</1>', '</2>']);
  });
});

describe('toward the app', () => {
  test('status, reason, cookies and gzip are unchanged, and nothing of ours is added', async () => {
    const body = gzipSync('hello');
    const headers = [
      'Set-Cookie',
      'a=1',
      'set-cookie',
      'b=2',
      'Content-Encoding',
      'gzip',
      'Date',
      'then',
      'Content-Length',
      body.length,
    ];
    const hop = ['Connection', 'x-hop', 'X-Hop', '1', 'Keep-Alive', 'timeout=9', 'Proxy-Authenticate', 'Basic'];
    const { sidecar } = await proxyTo((_req, res) => res.writeHead(418, 'Tea Time', [...hop, ...headers]).end(body));
    const head = `Set-Cookie: a=1\r\nset-cookie: b=2\r\nContent-Encoding: gzip\r\nDate: then\r\nContent-Length: ${body.length}`;
    expect(await exchange(sidecar, `GET / HTTP/1.1\r\n${CLOSE}\r\n`)).toBe(
      `HTTP/1.1 418 Tea Time\r\n${head}\r\nConnection: close\r\n\r\n${body.toString('latin1')}`,
    );
  });

  test.each([
    ['HEAD', '200 OK\r\nContent-Length: 50\r\n\r\n', { status: 200, text: '', headers: { 'content-length': '50' } }],
    ['HEAD', '200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X\r\n\r\n', { status: 200, text: '' }],
    ['GET', '204 No Content\r\n\r\n', { status: 204, text: '' }],
    ['GET', '304 Not Modified\r\nETag: "e"\r\nContent-Length: 9\r\n\r\n', { status: 304, headers: { etag: '"e"' } }],
    ['GET', '206 P\r\nContent-Range: bytes 0-1/9\r\nContent-Length: 2\r\n\r\nab', { status: 206, text: 'ab' }],
    [
      'GET',
      '200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X\r\n\r\n1\r\na\r\n0\r\nX: 1\r\n\r\n',
      { text: 'a', trailers: { x: '1' } },
    ],
    ['GET', '200 OK\r\nTrailer: X\r\nContent-Length: 1\r\n\r\na', { text: 'a' }],
    ['GET', '200 OK\r\n\r\nuntil the close', { text: 'until the close' }],
    [
      'GET',
      '103 Hints\r\n\r\nHTTP/1.1 100 Go\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na',
      { status: 200, text: 'a' },
    ],
    ['GET', '999 O\x01K\r\nContent-Length: 1\r\n\r\na', { status: 999, text: 'a' }],
    ['GET', '200 OK\r\nContent-Length: 1\r\n\r\nand more', { status: 200, text: 'a' }],
    [
      'GET',
      '200 OK\r\nContent-Length: 1\r\nContent-Disposition: \xe9\xc3\xa9\r\n\r\na',
      { headers: { 'content-disposition': '\xe9\xc3\xa9' } },
    ],
    [
      'GET',
      '429 Slow\r\nRetry-After: 3\r\nContent-Length: 0\r\n\r\n',
      { status: 429, headers: { 'retry-after': '3' } },
    ],
    ['GET', '500 Oops\r\nContent-Length: 2\r\n\r\nno', { status: 500, text: 'no' }],
  ])('%s answered with %j comes through', async (method, bytes, expected) => {
    const sidecar = await answering(`HTTP/1.1 ${bytes}`);
    const response = await sidecar.call('/', { method });
    expect(response).toMatchObject(expected);
    expect(response.headers['proxy-status']).toBeUndefined();
  });

  test('60 KiB of headers pass in both directions', async () => {
    const big = 'x'.repeat(60 * 1024);
    const { sidecar } = await proxyTo((req, res) => res.setHeader('X-Big', req.headers['x-big']).end());
    expect((await sidecar.call('/', { headers: { 'X-Big': big } })).headers['x-big']).toBe(big);
  });

  test('an HTTP/1.0 app gets no chunks', async () => {
    const sidecar = await answering(
      'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X\r\n\r\n2\r\nab\r\n0\r\n\r\n',
    );
    expect(await exchange(sidecar, 'GET / HTTP/1.0\r\n\r\n')).toMatch(
      /^HTTP\/1.1 200 OK\r\nDate: .*\r\nConnection: close\r\n\r\nab$/,
    );
  });

  test.each([
    ['nothing', ''],
    ['no HTTP', 'SSH-2.0\r\n'],
    ['status 99', 'HTTP/1.1 099 Odd\r\n\r\n'],
    ['an upgrade', 'HTTP/1.1 101 Up\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n'],
    ['a bare 101', 'HTTP/1.1 101 Up\r\n\r\n'],
    ['two lengths', 'HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab'],
    ['a bad header', 'HTTP/1.1 200 OK\r\nA b: \x00\r\n\r\n'],
    ['endless headers', `HTTP/1.1 200 OK\r\nX: ${'x'.repeat(70_000)}`],
  ])('an API that answers with %s gives a 502 problem', async (_what, bytes) => {
    const { status, headers, json } = await (await answering(bytes)).call('/');
    expect({ status, contentType: headers['content-type'] }).toEqual({
      status: 502,
      contentType: 'application/problem+json',
    });
    expect(json).toMatchObject({ title: 'Bad Gateway', status: 502, code: 'upstream_unreachable' });
    expect(headers['proxy-status']).toMatch(/^li-token-proxy; error=\w+; details="upstream_unreachable"$/);
  });

  test.each([
    ['', 'API/a|b?x=%zz#f', 'SIDECAR/a|b?x=%zz#f'],
    ['', 'API', 'SIDECAR/'],
    ['', '/a', '/a'],
    ['', '../a', '../a'],
    ['', 'https://other.example/a', 'https://other.example/a'],
    ['', 'API0/a', 'API0/a'],
    ['', 'API@other.example/', 'API@other.example/'],
    ['', 'http://[', 'http://['],
    ['/base', 'API/base/a', 'SIDECAR/a'],
    ['/base', '/base/a', '/a'],
    ['/base', '/base//a', 'SIDECAR//a'],
    ['/base', 'API/basement', 'API/basement'],
    ['/base', '/login', 'API/login'],
  ])('under the base path %j, Location %s becomes %s and is not followed', async (base, location, expected) => {
    const api = await scriptedApi((_req, res) =>
      res.writeHead(302, { Location: location.replace('API', api.url) }).end(),
    );
    const sidecar = await runSidecar({ url: api.url + base });
    const { status, headers } = await sidecar.call('/x');
    expect({ status, location: headers.location }).toEqual({
      status: 302,
      location: expected.replace('API', api.url).replace('SIDECAR', sidecar.url),
    });
    expect(api.requests).toHaveLength(1);
  });

  test('a redirect of an https API to plain http on its own host points at the sidecar', async () => {
    const { cert, key, file } = await certificate();
    const redirect = (req, res) => res.writeHead(301, { Location: `http://${req.headers.host}/search/?q=a` }).end();
    const api = await scriptedApi(redirect, { tls: { cert, key } });
    const sidecar = await runSidecar(api, { LI_CA_FILE: file });
    expect((await sidecar.call('/search?q=a')).headers.location).toBe(`${sidecar.url}/search/?q=a`);
  });
});

test('a response whose chunks arrive together is passed on whole', async () => {
  const chunks = '9\r\n{"Count":\r\n2\r\n6}\r\n0\r\n\r\n';
  const sidecar = await answering(`HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${chunks}`);
  expect(await sidecar.call('/search')).toMatchObject({ status: 200, text: '{"Count":6}' });
});
