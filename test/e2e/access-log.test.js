import { call, connect, open } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { APP_SPAN_ID, TRACE_ID, TRACEPARENT } from '../support/traced.js';
import { proxyTo, scriptedApi } from '../support/upstreams.js';
import { gate, until } from '../support/wait.js';

const ON = { LI_ACCESS_LOG: 'true' };
const linesOf = (sidecar) => sidecar.logs.filter(({ msg }) => msg === 'request');
const lines = (sidecar, count) => until(() => linesOf(sidecar).length >= count && linesOf(sidecar));

test('a request gets one line, with its route and trace id and without its path, query or body', async () => {
  const { sidecar } = await proxyTo(undefined, ON);
  const headers = { traceparent: TRACEPARENT, 'user-agent': 'private' };
  await sidecar.call('/documents/private-id?q=private', { method: 'PUT', headers, body: 'private' });
  await sidecar.call('/private', { method: 'PROPFIND' });

  expect(await lines(sidecar, 2)).toEqual([
    {
      level: 'info',
      time: expect.any(String),
      msg: 'request',
      account: 'default',
      method: 'PUT',
      route: '/documents/:id',
      priority: 'normal',
      status: 200,
      ms: expect.any(Number),
      waitedMs: 0,
      attempts: 1,
      traceId: TRACE_ID,
    },
    expect.objectContaining({ method: 'other', route: 'other' }),
  ]);
  expect(JSON.stringify(sidecar.logs)).not.toContain('private');
});

test('without LI_ACCESS_LOG the line is written only at the level debug', async () => {
  for (const [LI_LOG_LEVEL, levels] of Object.entries({ info: [], debug: ['debug'] })) {
    const { sidecar } = await proxyTo(undefined, { LI_LOG_LEVEL });
    await sidecar.call('/search');
    await sidecar.inFlightIs(0);
    expect(linesOf(sidecar).map(({ level }) => level)).toEqual(levels);
  }
});

test('only a valid traceparent gives a trace id', async () => {
  const { sidecar } = await proxyTo(undefined, ON);
  const invalid = [
    'private words',
    TRACEPARENT.toUpperCase(),
    `${TRACEPARENT}-more`,
    `ff${TRACEPARENT.slice(2)}`,
    TRACEPARENT.replace(TRACE_ID, '0'.repeat(32)),
    TRACEPARENT.replace(APP_SPAN_ID, '0'.repeat(16)),
    [TRACEPARENT, TRACEPARENT],
  ];
  const laterVersion = `01${TRACEPARENT.slice(2)}-more`;
  for (const traceparent of [...invalid, laterVersion]) await sidecar.call('/search', { headers: { traceparent } });
  const ids = (await lines(sidecar, invalid.length + 1)).map(({ traceId }) => traceId);
  expect(ids).toEqual([...invalid.map(() => undefined), TRACE_ID]);
});

test('a replayed request has one line with two attempts, and one that the sidecar answers has none', async () => {
  const refuseFirst = (req, res) => res.writeHead(req.headers.authorization === 'Bearer token-1' ? 401 : 200).end();
  const clock = skippingClock();
  const { sidecar } = await proxyTo(refuseFirst, ON, { clock });
  clock.skip(60_000);
  await sidecar.call('/search');
  await sidecar.call('/token', { method: 'POST' });
  await sidecar.call('/search', { headers: { host: 'foreign.example' } });
  expect(await lines(sidecar, 3)).toMatchObject([
    { status: 200, attempts: 2 },
    { status: 200, attempts: 0, route: '/token' },
    { status: 403, attempts: 0 },
  ]);
});

async function waitingForToken(onRequest) {
  const release = gate();
  const api = await scriptedApi(onRequest, { onToken: (res) => release.then(() => api.grant(res)) });
  const clock = skippingClock();
  return { release, clock, sidecar: await runSidecar(api, ON, { clock, ready: false }) };
}

test("the wait for a token is told apart from the API's time", async () => {
  const { release, clock, sidecar } = await waitingForToken((_req, res) => {
    clock.skip(20_000);
    res.end();
  });
  const response = call(`${sidecar.url}/search`);
  await sidecar.inFlightIs(1);
  clock.skip(2000);
  release.open();
  await response;
  const [{ ms, waitedMs }] = await lines(sidecar, 1);
  expect(waitedMs).toBeGreaterThanOrEqual(2000);
  expect(ms - waitedMs).toBeGreaterThanOrEqual(19_999);
});

test('the wait for a permit counts as waiting', async () => {
  const clock = skippingClock();
  const { sidecar } = await proxyTo(undefined, { ...ON, LI_RATE_LIMIT: '1/20s' }, { clock });
  await sidecar.call('/search');
  const { socket } = connect(sidecar.url, 'GET /search HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await lines(sidecar, 1);
  await sidecar.inFlightIs(1);
  clock.skip(2000);
  socket.destroy();
  const [, line] = await lines(sidecar, 2);
  expect(line).toMatchObject({ status: 499, attempts: 0 });
  expect(line.waitedMs).toBeGreaterThanOrEqual(2000);
});

test('a response that breaks off does not pass for a whole one', async () => {
  const { api, sidecar } = await proxyTo((_req, res) => res.write('a part'), ON);
  (await open(`${sidecar.url}/documents/1`)).on('error', () => {});
  api.requests[0].socket.destroy();
  expect(await lines(sidecar, 1)).toMatchObject([{ status: 200, cut: true }]);
});
