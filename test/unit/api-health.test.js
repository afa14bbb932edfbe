import { ApiHealth } from '../../src/retry/api-health.ts';
import { diagnose } from '../../src/retry/outcome.ts';
import { fakeClock } from '../support/fake-clock.js';

const DIAGNOSIS = { cause: 'Down.', advice: '' };
const responded = (status, more) => ({ kind: 'responded', status, isRetryable: status === 503, ...more });
const REFUSED = { kind: 'refused', status: 401 };
const NOT_SENT = { kind: 'not sent', diagnosis: DIAGNOSIS };

/** With a window of 5 s. Test calls end as `vendor.test` says, and never if that is unset. */
async function startHealth(vendor = {}) {
  const clock = fakeClock();
  const log = [];
  const events = { failuresBegan: () => log.push('began'), failuresEnded: () => log.push('ended') };
  const health = new ApiHealth(5000, clock, events);
  const tests = [];
  const make = () =>
    new Promise((resolve) => tests.push(clock.now()) && vendor.test && resolve({ outcome: vendor.test }));
  const { hasToken = true, isUsable = true } = vendor;
  const caller = { tokenManager: { current: () => (hasToken ? {} : undefined) }, tester: { isUsable, test: make } };
  /** One such failure a second. */
  const failFor = async (seconds, outcome) => {
    for (let second = 0; second < seconds; second++) await clock.advance(1000, health.failed(outcome, caller));
  };
  await clock.advance(1000);
  return { clock, health, log, tests, failFor };
}

test.each([
  ['a connection that is closed while idle', { kind: 'reset', isStale: true, diagnosis: DIAGNOSIS }],
  ['an app that hangs up', { kind: 'abandoned' }],
  ['a 404', responded(404)],
])('%s is no trouble', async (_what, outcome) => {
  const { health, failFor } = await startHealth({ isUsable: false });
  await failFor(8, outcome);
  expect(health).toMatchObject({ state: 'unknown', diagnosis: undefined });
});

test.each([
  [429, false, /or set LI_RATE_LIMIT/],
  [429, true, /^Lower LI_RATE_LIMIT/],
  [503, true, /the vendor's/],
])('the advice for a %d (under a rate limit: %s) is %s', (status, hasLimit, advice) => {
  expect(diagnose(responded(status, { limit: hasLimit ? 'fixed' : 'off' })).advice).toMatch(advice);
});

test.each([
  ['nothing reached the API', NOT_SENT, {}],
  ['the API answers 429', responded(429), {}],
  ['there is no token', responded(503), { hasToken: false }],
  ['the test path is off', responded(503), { isUsable: false }],
])('it is failing, and for long, without a test call when %s', async (_when, outcome, vendor) => {
  const { health, tests, failFor } = await startHealth(vendor);
  await failFor(7, outcome);
  expect(health).toMatchObject({ state: 'failing', hasOutlastedWindow: true });
  expect(tests).toEqual([]);
});

test('one failure makes no test call, and many make one', async () => {
  const { clock, tests, failFor } = await startHealth();
  await failFor(1, responded(503));
  await clock.advance(60_000);
  expect(tests).toEqual([]);
  const fresh = await startHealth();
  await fresh.failFor(9, responded(503));
  expect(fresh.tests).toEqual([6000]);
});

test('trouble is not lasting while the test call is out, or once it has turned into refusals', async () => {
  const waiting = await startHealth();
  await waiting.failFor(8, responded(503));
  expect(waiting.health).toMatchObject({ hasOutlastedWindow: false });
  const refused = await startHealth({ test: REFUSED });
  await refused.failFor(2, responded(503));
  await refused.failFor(6, REFUSED);
  expect(refused.health).toMatchObject({ state: 'failing', hasOutlastedWindow: false });
});

test('silence counts from when it began', async () => {
  const { clock, health, failFor } = await startHealth({ isUsable: false });
  await clock.advance(10_000);
  await failFor(2, { kind: 'failed', diagnosis: DIAGNOSIS, silentSince: 1000 });
  expect(health).toMatchObject({ state: 'failing', failingSince: 1000 });
});

test('a test call that is refused after other failures shows an API that works', async () => {
  const { health, failFor } = await startHealth({ test: REFUSED });
  await failFor(5, responded(500));
  expect(health).toMatchObject({ state: 'unknown', diagnosis: { cause: 'The API answers 500.' } });
});

test('a 403 is told only once the test call has met it, and from then on keeps the API failing', async () => {
  const { health, failFor } = await startHealth({ test: responded(403) });
  await failFor(4, responded(403));
  expect(health.diagnosis).toBeUndefined();
  await failFor(1, responded(403));
  expect(health).toMatchObject({ state: 'failing', diagnosis: { cause: 'The API answers 403.' } });
  await failFor(55, responded(403));
  expect(health.state).toBe('failing');
});

test('a 403 is not held against the API by a test call that is redirected', async () => {
  const { health, failFor } = await startHealth({ test: responded(302) });
  await failFor(5, responded(403));
  expect(health.state).toBe('unknown');
});

test('after a minute without a call nothing is known, but the failures still date from the first', async () => {
  const { clock, health, failFor } = await startHealth();
  await failFor(7, NOT_SENT);
  await clock.advance(60_000);
  expect(health.state).toBe('unknown');
  await failFor(1, NOT_SENT);
  expect(health).toMatchObject({ state: 'unknown', failingSince: 1000 });
});

test('trouble is over two seconds after its last failure, and not while a new streak is on', async () => {
  const { clock, health, log, failFor } = await startHealth();
  await failFor(2, NOT_SENT);
  health.served(clock.now());
  await failFor(3, NOT_SENT);
  health.served(clock.now());
  await clock.advance(900);
  expect(log).toEqual(['began']);
  await clock.advance(200);
  expect(log).toEqual(['began', 'ended']);
});

test('failures in a row are an outage, whose end can be awaited, once they span a moment', async () => {
  const { clock, health, failFor } = await startHealth();
  expect(health.outageEnd()).toBeUndefined();
  await failFor(1, NOT_SENT);
  expect(health.outageEnd()).toBeUndefined();
  await failFor(1, NOT_SENT);
  const end = health.outageEnd().then(() => 'ended');
  health.served(clock.now());
  expect(await end).toBe('ended');
});

test('after a stop, the calls that are cut or still answered start nothing', async () => {
  const { clock, health, log, tests, failFor } = await startHealth();
  health.stop();
  health.served(clock.now());
  await failFor(8, responded(503));
  expect({ log, tests }).toEqual({ log: [], tests: [] });
});
