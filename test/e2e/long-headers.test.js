// Heads of nearly the largest size that is allowed, in both directions and on both ports.
import { runCollector } from '../support/collector.js';
import { COUNTER as N, textOf } from '../support/fuzz.js';
import { connect } from '../support/http.js';
import { runTraced } from '../support/traced.js';
import { proxyTo, proxyToBytes, scriptedApi } from '../support/upstreams.js';

/** In milliseconds of CPU time, which other processes do not add to. Each of these takes a few dozen at most. */
const STALL = 1000;
const long = (...shape) => textOf(shape, 60_000);
const request = (target, headers) =>
  `GET ${target} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\nConnection: close\r\n\r\n`;

async function statusAtOnce(url, bytes) {
  const usage = process.cpuUsage();
  const response = await connect(url, bytes).closed;
  expect(process.cpuUsage(usage).user / 1000).toBeLessThan(STALL);
  return { status: Number(response.slice(9, 12)), response };
}

const CONNECTIONS = [
  ['60,000 spaces', long('Connection: a', ' ', 'b, x-hop')],
  ['tabs', long('Connection: a', '\t', 'b, x-hop')],
  ['no-break spaces', long('Connection: a', '\xa0', 'b, x-hop')],
  ['commas', long('Connection: a', ', ', 'x-hop')],
  ['thousands of names', textOf(['Connection: ', `a${N},`, 'x-hop'], 15_000) + textOf(['', `\r\nb${N}:`], 25_000)],
  ['thousands of repeats', long('Connection: x-hop', '\r\nConnection: a')],
];
const HOP_AND_END = '\r\nX-Hop: 1\r\nX-End: 2';

test.each(CONNECTIONS)("the app's Connection header with %s is answered at once, and obeyed", async (_what, header) => {
  const { api, sidecar } = await proxyTo();
  expect(await statusAtOnce(sidecar.url, request('/search', header + HOP_AND_END))).toMatchObject({ status: 200 });
  const { 'x-hop': hop, 'x-end': end } = api.requests[0].headers;
  expect({ hop, end }).toEqual({ hop: undefined, end: '2' });
});

test.each(CONNECTIONS)("the API's Connection header with %s is read at once, and obeyed", async (_what, header) => {
  const head = `HTTP/1.1 200 OK\r\nContent-Length: 0\r\nX-Hop: 1\r\nX-End: 2\r\n${header}\r\n\r\n`;
  const sidecar = await proxyToBytes((socket) => socket.end(head, 'latin1'));
  const { status, response } = await statusAtOnce(sidecar.url, request('/search', 'A: b'));
  expect({ status, headers: response.match(/^X-\w+/gm) }).toEqual({ status: 200, headers: ['X-End'] });
});

test('trailers are held against a long Connection header at once', async () => {
  const { api, sidecar } = await proxyTo();
  const head = request('/a', `Transfer-Encoding: chunked\r\n${long('Connection: a', ' ', 'b')}`).replace('GET', 'POST');
  const { status } = await statusAtOnce(sidecar.url, `${head}1\r\na\r\n0\r\nX-End: 2\r\n\r\n`);
  expect({ status, trailers: api.requests[0].trailers }).toEqual({ status: 200, trailers: { 'x-end': '2' } });
});

test.each([
  ['one name thousands of times', 200, long('A: b', '\r\nA: b')],
  ['thousands of cookies', 200, long('Set-Cookie: a', '\r\nSet-Cookie: a')],
  ['thousands of places', 302, long('Location: /a', '\r\nLocation: //a')],
  ['a place with a long host', 302, long('Location: http://xn--', 'a', '/')],
  ['a long Keep-Alive', 200, long('Keep-Alive: a', ' ', 'b')],
  ['a long challenge', 403, long('WWW-Authenticate: Bearer', ' ', 'b')],
  ['a long Retry-After', 503, long('Retry-After: Mon', ' (', 'b')],
])('a response with %s reaches a web page at once', async (_what, status, headers) => {
  const head = `HTTP/1.1 ${status} A\r\nContent-Length: 0\r\nConnection: close\r\n${headers}\r\n\r\n`;
  const sidecar = await proxyToBytes((socket) => socket.end(head, 'latin1'));
  expect(await statusAtOnce(sidecar.url, request('/a', 'Origin: http://localhost'))).toMatchObject({ status });
});

test.each([
  ['proxy', 'url', 60_000, '200|400|403'],
  // The admin port has Node's own limits, and newer versions refuse thousands of headers.
  ['admin', 'adminUrl', 15_000, '200|400|404|431'],
])('odd requests to the %s port are answered at once, with tracing on', async (_name, port, length, statuses) => {
  const sidecar = await runTraced(await scriptedApi(), await runCollector(), { LI_LOG_LEVEL: 'debug' });
  await sidecar.ready();
  const text = (...shape) => textOf(shape, length);
  const names = ['Origin', 'Referer', 'Authorization', 'traceparent', 'Cache-Control', 'If-None-Match', 'Accept'];
  const requests = [
    ...['/', '/.', '%', '/%2e', '?', '#', '\\', '/nl', ';', '@'].map((run) => request(text('/', run, '#a'), 'A: b')),
    ...['a', '.', '@', '%', '/'].map((run) => request(text('http://localhost', run, '/'), 'A: b')),
    ...names.flatMap((name) =>
      [' ', ', ', '/'].map((run) => request('/', text(`If-None-Match: a\r\n${name}: a`, run, 'b'))),
    ),
    request('/', text('A: b', '\r\nA: b')),
    request('/', text('Cookie: a', '\r\nCookie: a')),
  ];
  for (const bytes of requests) {
    const { response } = await statusAtOnce(sidecar[port], bytes);
    expect(`${response.slice(0, 12)} for ${bytes.slice(0, 80)}`).toMatch(new RegExp(`^HTTP/1.1 (${statuses})`));
  }
});
