import { KIND, runCollector } from '../support/collector.js';
import { connect, freePort, open } from '../support/http.js';
import { skippingClock } from '../support/sidecar.js';
import { APP_SPAN_ID, runTraced, TRACE_ID, TRACEPARENT } from '../support/traced.js';
import { scriptedApi, sendJson } from '../support/upstreams.js';
import { gate, until } from '../support/wait.js';

const traced = { headers: { traceparent: TRACEPARENT } };
const isServer = ({ kind }) => kind === KIND.server;
const isTokenCall = ({ kind, name }) => kind === KIND.client && name === 'POST /token';

async function setUp(onRequest, env, { onToken, ...options } = {}) {
  const [api, collector] = await Promise.all([scriptedApi(onRequest, { onToken }), runCollector()]);
  const sidecar = await runTraced(api, collector, env, options);
  if (!onToken) await sidecar.logged('token');
  /** The first request's span, which ends last, and those of its attempts. */
  const request = async () => {
    const server = await collector.span(isServer);
    return { server, attempts: collector.spans().filter(({ parentSpanId }) => parentSpanId === server.spanId) };
  };
  return { api, collector, sidecar, request };
}

test("a request continues the app's trace, with a child for its attempt, and its headers go on unchanged", async () => {
  const { api, sidecar, request } = await setUp();
  await sidecar.call('/v2/documents/7?x=1', { headers: { traceparent: TRACEPARENT, tracestate: 'app=1' } });
  const { server, attempts } = await request();

  const name = 'GET /documents/:id';
  expect(server).toMatchObject({ name, traceId: TRACE_ID, parentSpanId: APP_SPAN_ID, isError: false, links: [] });
  expect(attempts).toMatchObject([{ name, traceId: TRACE_ID, kind: KIND.client, isError: false }]);
  const common = {
    'http.request.method': 'GET',
    'http.response.status_code': 200,
    'network.protocol.version': '1.1',
    'url.scheme': 'http',
    'li_proxy.account': 'default',
  };
  expect(server.attributes).toEqual({
    ...common,
    'http.route': '/documents/:id',
    'client.address': '127.0.0.1',
    'li_proxy.priority': 'normal',
    'li_proxy.attempts': 1,
    'li_proxy.waited_ms': 0,
  });
  expect(attempts[0].attributes).toEqual({
    ...common,
    'url.template': '/documents/:id',
    'server.address': '127.0.0.1',
    'server.port': api.port,
  });
  expect(server.start).toBeLessThanOrEqual(attempts[0].start);
  expect(attempts[0].end).toBeLessThanOrEqual(server.end);
  expect(api.requests[0].headers).toMatchObject({ traceparent: TRACEPARENT, tracestate: 'app=1' });
});

test('a request without a valid traceparent begins a trace, which the access log names', async () => {
  const { api, sidecar, request } = await setUp(undefined, { LI_ACCESS_LOG: 'true' });
  await sidecar.call('/unknown', { method: 'PROPFIND', headers: { traceparent: 'nonsense' } });
  const { server } = await request();
  expect(server.parentSpanId).toBeUndefined();
  expect(server.name).toBe('HTTP');
  expect(server.attributes).toMatchObject({
    'http.request.method': '_OTHER',
    'http.request.method_original': 'PROPFIND',
  });
  expect(server.attributes).not.toHaveProperty(['http.route']);
  expect(await sidecar.logged('request')).toMatchObject({ traceId: server.traceId });
  expect(api.requests[0].headers.traceparent).toBe('nonsense');
});

test('a replay has a span of its own, and the request links to the token call that it waited for', async () => {
  const clock = skippingClock();
  const refuseFirst = (req, res) => res.writeHead(req.headers.authorization === 'Bearer token-1' ? 401 : 200).end();
  const { api, collector, sidecar, request } = await setUp(refuseFirst, {}, { clock });
  clock.skip(60_000);
  await sidecar.call('/search', traced);
  const { server, attempts } = await request();

  expect(server).toMatchObject({ isError: false, attributes: { 'li_proxy.attempts': 2 } });
  expect(attempts).toMatchObject([
    { isError: true, attributes: { 'error.type': '401', 'http.response.status_code': 401 } },
    { isError: false, attributes: { 'http.request.resend_count': 1, 'li_proxy.resend_reason': 'unauthorized' } },
  ]);
  expect(attempts[0].end).toBeLessThanOrEqual(attempts[1].start);

  const tokenCalls = collector.spans().filter(isTokenCall);
  expect(tokenCalls).toHaveLength(api.tokenCalls.length);
  expect(server.links).toMatchObject([{ traceId: tokenCalls[1].traceId, spanId: tokenCalls[1].spanId }]);
  expect(tokenCalls[1].attributes).toMatchObject({
    'http.request.method': 'POST',
    'http.response.status_code': 200,
    'server.port': api.port,
    'li_proxy.subsite': 'LI',
  });
});

test.each([
  [404, undefined],
  [500, '500'],
])("the API's %i is an error of the attempt, and of the request only from 500 on", async (status, type) => {
  const { sidecar, request } = await setUp((_req, res) => res.writeHead(status).end());
  await sidecar.call('/search');
  const { server, attempts } = await request();
  expect({ isError: server.isError, errorType: server.attributes['error.type'] }).toEqual({
    isError: type !== undefined,
    errorType: type,
  });
  expect(attempts).toMatchObject([{ isError: true, attributes: { 'error.type': String(status) } }]);
});

test('an API that is out of reach is named as the cause', async () => {
  const tokens = await scriptedApi();
  const LI_UPSTREAM_URL = `http://127.0.0.1:${await freePort()}`;
  const env = { LI_UPSTREAM_URL, LI_TOKEN_URL: `${tokens.url}/token`, LI_RETRY_TIMEOUT: '0' };
  const { sidecar, request } = await setUp(undefined, env);
  await sidecar.call('/search');
  const { server, attempts } = await request();
  expect(server.attributes).toMatchObject({ 'error.type': 'upstream_unreachable', 'http.response.status_code': 502 });
  expect(attempts).toMatchObject([{ isError: true, status: { message: expect.stringContaining('ECONNREFUSED') } }]);
  expect(attempts[0].attributes).not.toHaveProperty(['http.response.status_code']);
});

test('a response that breaks off fails both spans, whatever its status', async () => {
  const { api, sidecar, request } = await setUp((_req, res) => res.write('a part'));
  (await open(`${sidecar.url}/documents/1`)).on('error', () => {});
  api.requests[0].socket.destroy();
  const { server, attempts } = await request();
  const attributes = { 'error.type': 'upstream_unreachable', 'http.response.status_code': 200 };
  const failed = { isError: true, attributes };
  expect({ server, attempts }).toMatchObject({ server: failed, attempts: [failed] });
});

test('an app that hangs up ends both spans, and the API is not blamed', async () => {
  const arrived = gate();
  const { sidecar, request } = await setUp(arrived.open);
  const { socket } = connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await arrived;
  socket.destroy();
  const { server, attempts } = await request();
  expect(server.attributes['error.type']).toBe('app_hung_up');
  expect(server.attributes).not.toHaveProperty(['http.response.status_code']);
  expect(attempts).toMatchObject([{ isError: false }]);
});

test("rejected credentials fail the token call's span and the request's, without the vendor's words", async () => {
  const onToken = (res) => sendJson(res, 400, { error: 'invalid_client', error_description: 'words of the vendor' });
  const { collector, sidecar, request } = await setUp(undefined, {}, { onToken });
  expect((await sidecar.call('/search')).text).toContain('words of the vendor');
  const { server, attempts } = await request();
  const failed = { isError: true, attributes: { 'error.type': 'credentials_rejected' } };
  const tokenCall = await collector.span(isTokenCall);
  expect({ server, attempts, tokenCall }).toMatchObject({ server: failed, attempts: [], tokenCall: failed });
  expect(collector.bytes().toString()).not.toContain('words of the vendor');
});

test('a token call that meets a closed connection says that it went again', async () => {
  const clock = skippingClock();
  const onToken = (res, _call, api) =>
    api.tokenCalls.length === 2 ? res.socket.destroy() : api.grant(res, { expires_in: 30 });
  const { collector, sidecar } = await setUp(undefined, {}, { clock, onToken });
  await sidecar.ready();
  clock.skip(30_000);
  await sidecar.call('/search');
  const resent = await collector.span((span) => isTokenCall(span) && span.attributes['http.request.resend_count']);
  expect(resent).toMatchObject({ isError: false });
});

test("a login at the sidecar's own /token is no token call, and a request too many says why it was refused", async () => {
  const { api, collector, sidecar } = await setUp(() => {}, {}, { limits: { requestsInFlight: 1 } });
  await sidecar.call('/token', { method: 'POST' });
  connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await until(() => api.requests.length === 1);
  await sidecar.call('/search');
  await collector.span(({ attributes }) => attributes['error.type'] === 'overloaded');
  expect(collector.spans().map(({ kind, name }) => ({ kind, name }))).toEqual([
    { kind: KIND.client, name: 'POST /token' },
    { kind: KIND.server, name: 'POST /token' },
    { kind: KIND.server, name: 'GET /search' },
  ]);
});

test.each([
  ['', '', ['01', 'none']],
  ['always_on', '', ['01', '00', 'none']],
  ['always_off', '', []],
  ['parentbased_always_off', '', ['01']],
  ['traceidratio', '0', []],
  ['parentbased_traceidratio', '0', ['01']],
])('the sampler "%s" with the argument "%s" records the requests with the flags %j', async (name, ratio, wanted) => {
  const env = { OTEL_TRACES_SAMPLER: name, OTEL_TRACES_SAMPLER_ARG: ratio };
  const { collector, sidecar } = await setUp(undefined, env);
  const methods = { GET: '01', PUT: '00', DELETE: 'none' };
  for (const [method, flags] of Object.entries(methods)) {
    const headers = flags === 'none' ? {} : { traceparent: TRACEPARENT.replace(/01$/, flags) };
    expect((await sidecar.call('/search', { method, headers })).status).toBe(200);
  }
  await sidecar.stop();
  const servers = collector.spans().filter(isServer);
  expect(servers.map(({ attributes }) => methods[attributes['http.request.method']]).sort()).toEqual(wanted.toSorted());
});

test('a ratio records some traces and not others', async () => {
  const { collector, sidecar } = await setUp(undefined, {
    OTEL_TRACES_SAMPLER: 'traceidratio',
    OTEL_TRACES_SAMPLER_ARG: '0.5',
  });
  const [low, high] = ['1', 'e'].map((digit) => digit.padEnd(32, '0'));
  for (const id of [low, high]) {
    await sidecar.call('/search', { headers: { traceparent: TRACEPARENT.replace(TRACE_ID, id) } });
  }
  await sidecar.stop();
  expect(collector.spans().filter(isServer)).toMatchObject([{ traceId: low }]);
});

test('a test call is a trace of its own, without its path', async () => {
  const { collector, sidecar } = await setUp((req, res) => sendJson(res, req.url === '/closed' ? 401 : 200, {}));
  await sidecar.call('/closed', traced);
  const span = await collector.span(({ name }) => name === 'test call');
  expect(span).toMatchObject({ kind: KIND.client, isError: false });
  expect(span.attributes).toMatchObject({ 'http.response.status_code': 200, 'li_proxy.subsite': 'LI' });
  expect(span.traceId).not.toBe(TRACE_ID);
  expect(JSON.stringify(span.attributes)).not.toContain('huurrecht');
});
