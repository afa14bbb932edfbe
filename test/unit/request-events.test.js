import { loadSettings } from '../../src/config/load.ts';
import { Metrics } from '../../src/telemetry/metrics.ts';
import { RequestEvents } from '../../src/telemetry/request-events.ts';
import { createLogger } from '../../src/util/logger.ts';
import { fakeClock } from '../support/fake-clock.js';

async function startEvents(env) {
  const { accounts } = await loadSettings([], {
    LI_CLIENT_ID: 'app@example.com',
    LI_CLIENT_SECRET: 'made-up',
    LI_UPSTREAM_URL: 'http://127.0.0.1:1',
    ...env,
  });
  const clock = fakeClock();
  const metrics = new Metrics();
  const logs = [];
  const log = createLogger('info', { write: (line) => logs.push(JSON.parse(line)) });
  const events = new RequestEvents(accounts[0], metrics, log, clock);
  const failSearch = (headers = {}) => {
    const record = { method: 'GET', route: '/search', status: 500, arrivedAt: clock.now(), attempts: 1 };
    events.request({ ...record, attempt: { response: { headers: {} } } }, { originalUrl: '/search', headers });
  };
  return { clock, metrics, logs, events, failSearch };
}

test('failures that were kept out of the log are reported once', async () => {
  const { clock, logs, failSearch } = await startEvents();
  for (let count = 0; count < 25; count++) failSearch();
  clock.skip(60_000);
  failSearch();
  failSearch();
  expect(logs.slice(20).map(({ notLogged }) => notLogged)).toEqual([5, undefined]);
});

test('a request id that holds the access key is not logged', async () => {
  const { logs, failSearch } = await startEvents({ LI_ACCESS_KEY: 'open-sesame' });
  failSearch({ 'x-request-id': 'req-1' });
  failSearch({ 'x-request-id': 'req-open-sesame' });
  expect(logs.map(({ requestId }) => requestId)).toEqual(['req-1', undefined]);
});

test("a job's wait in the queue is not measured, as it is meant to wait", async () => {
  const { metrics, events } = await startEvents();
  events.permit('normal', 250);
  events.permit('background', 20_000);
  const { values } = await metrics.queueWait.get();
  expect(values.find(({ metricName }) => metricName.endsWith('_sum')).value).toBe(0.25);
});

test('a job that leaves the queue is not an app that gave up', async () => {
  const { clock, events } = await startEvents();
  events.leftQueue('background', 20_000);
  clock.skip(1000);
  events.leftQueue('normal', 4000);
  expect(events.abandoned).toEqual([{ at: 1000, waited: 4000 }]);
});

test('a long pause is warned of even just after a short one, and another short one is not', async () => {
  const { logs, events } = await startEvents();
  events.paused('/search', 1000);
  events.paused('/search', 1000);
  expect(logs).toHaveLength(1);
  events.paused('/search', 600_000);
  expect(logs).toHaveLength(2);
});
