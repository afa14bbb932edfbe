import fc from 'fast-check';
import { TokenCache } from '../../src/token/cache.ts';
import { TokenManager } from '../../src/token/manager.ts';
import { TokenFailure } from '../../src/token/token.ts';
import { sleep } from '../../src/util/clock.ts';
import { Secret } from '../../src/util/secret.ts';
import { fakeClock, SEEDED } from '../support/fake-clock.js';

const { jest } = import.meta;
const outage = (fields) => Object.assign(new TokenFailure({ step: 'TCP', cause: 'Down.', advice: '' }), fields);
const rejection = () => new TokenFailure({ step: 'credentials', cause: 'No.', advice: '' });

/** `vendor.next()` gives a lifetime or a failure, after `vendor.callTime`. */
async function startManager(next = () => 100_000, callTime = 0, retryTimeout = 0) {
  const clock = fakeClock();
  const vendor = { next, callTime, calls: [], inFlight: 0, mostInFlight: 0 };
  const obtain = async () => {
    const askedAt = clock.now();
    vendor.calls.push(askedAt);
    const outcome = vendor.next();
    vendor.mostInFlight = Math.max(vendor.mostInFlight, ++vendor.inFlight);
    await sleep(clock, vendor.callTime);
    vendor.inFlight--;
    if (outcome instanceof Error) throw outcome;
    return { value: new Secret(`token-${vendor.calls.length}`), askedAt, lifetime: outcome };
  };
  const source = { obtain };
  const clientId = { current: new Secret('app@example.com') };
  const tokenManager = new TokenManager({
    subsite: 'LI',
    source,
    cache: new TokenCache(clientId, clock),
    settings: { clientId, refreshAt: 0.5, tokenTimeout: 10_000, retryTimeout },
    clock,
    random: () => 0,
    onRenewal() {},
  });
  tokenManager.start();
  await clock.advance(callTime);
  /** The result of a call on the token manager, a second later. */
  const soon = async (promise) => (await Promise.all([promise, clock.advance(1000)]))[0];
  return { clock, vendor, source, tokenManager, soon };
}

test('renews in the background, halfway through the life', async () => {
  const { clock, vendor } = await startManager();
  await clock.advance(120_000);
  expect(vendor.calls).toEqual([0, 50_000, 100_000]);
});

test('keeps serving the old token while renewal fails, and not a moment too long', async () => {
  const { clock, vendor, tokenManager } = await startManager();
  const token = tokenManager.current();
  vendor.next = outage;
  await clock.advance(94_999);
  expect(tokenManager.current()).toBe(token);
  await clock.advance(1);
  expect(tokenManager.current()).toBeUndefined();
});

test('an outage that ends just before the token does costs no request', async () => {
  const { clock, vendor, tokenManager } = await startManager();
  vendor.next = outage;
  await clock.advance(94_000);
  vendor.next = () => 100_000;
  await clock.advance(1000);
  expect(tokenManager.current()).toBeDefined();
});

test('traffic does not speed up retries: requests fail at once', async () => {
  const { clock, vendor, tokenManager } = await startManager(outage);
  for (let tick = 0; tick < 100; tick++) {
    await clock.advance(100);
    expect(await tokenManager.wait()).toBeUndefined();
  }
  expect(vendor.calls).toEqual([0, 500, 1500, 3500, 7500]);
});

test('the back-off starts afresh after a success', async () => {
  const outcomes = [outage(), outage(), outage(), 100_000, outage(), 100_000];
  const { clock, vendor } = await startManager(() => outcomes.shift());
  await clock.advance(60_000);
  expect(vendor.calls.slice(-2)).toEqual([53_500, 54_000]);
});

test('rejected credentials are retried slowly, and at once when the secret changes', async () => {
  const { clock, vendor, tokenManager } = await startManager(rejection);
  await clock.advance(100_000);
  tokenManager.secretChanged();
  await clock.advance(30_000);
  expect(vendor.calls).toEqual([0, 30_000, 90_000, 100_000, 130_000]);
});

test('a secret that changes during a call is tried right after it', async () => {
  const { clock, vendor, tokenManager } = await startManager(rejection, 2000);
  await clock.advance(31_000);
  tokenManager.secretChanged();
  await clock.advance(5000);
  expect(vendor.calls).toEqual([0, 32_000, 34_000]);
});

test('a request waits no longer than the token time-out', async () => {
  const { clock, vendor, tokenManager } = await startManager();
  vendor.callTime = 60_000;
  clock.skip(100_000);
  const outcome = tokenManager.wait();
  await clock.advance(10_500);
  expect(await Promise.race([outcome, 'still waiting'])).toBeUndefined();
});

test('a process that was frozen past the expiry fetches before it sends', async () => {
  const { clock, tokenManager, soon } = await startManager();
  clock.skip(100_000);
  expect(tokenManager.current()).toBeUndefined();
  expect((await soon(tokenManager.wait())).value.reveal()).toBe('token-2');
});

test('a token is dead when only the wall clock has moved on, as after a suspend', async () => {
  const { tokenManager } = await startManager();
  const wall = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 100_000);
  const token = tokenManager.current();
  wall.mockRestore();
  expect(token).toBeUndefined();
});

test('the same token with less and less life left makes no tight loop', async () => {
  const { clock, vendor } = await startManager();
  vendor.next = () => Math.max(1000, 100_000 - clock.now());
  await clock.advance(105_000);
  expect(vendor.calls.length).toBeLessThan(25);
});

test('an unexpected error does not end the renewals, and its message is not kept', async () => {
  const outcomes = [new TypeError('secret text'), 100_000];
  const { clock, tokenManager } = await startManager(() => outcomes.shift());
  expect(tokenManager.failure.message).toBe('The token call failed unexpectedly (TypeError).');
  await clock.advance(500);
  expect(tokenManager.current()).toBeDefined();
});

test('makes no call once stopped, even from one in flight', async () => {
  const { clock, vendor, tokenManager } = await startManager(undefined, 1000);
  await clock.advance(49_500);
  tokenManager.stop();
  await clock.advance(1000);
  expect(tokenManager.current().value.reveal()).toBe('token-1');
  await clock.advance(1e6);
  await tokenManager.wait();
  expect(vendor.calls).toHaveLength(2);
});

test('makes no call once stopped, even one that was waiting for the gap between two calls', async () => {
  const { vendor, tokenManager, soon } = await startManager();
  const replacing = tokenManager.replace(tokenManager.current());
  tokenManager.stop();
  await soon(replacing);
  expect(vendor.calls).toEqual([0]);
});

test('a rejection after an outage starts its own back-off, and is remembered through the next outage', async () => {
  const outcomes = [outage(), outage(), outage(), rejection(), outage()];
  const { clock, vendor, tokenManager } = await startManager(() => outcomes.shift());
  await clock.advance(33_500);
  expect(vendor.calls.slice(-2)).toEqual([3500, 33_500]);
  expect(tokenManager).toHaveProperty('wasRejected', true);
});

test('tries often inside the window of the waiting requests, and once just before it closes', async () => {
  const { clock, vendor } = await startManager(outage, 0, 5000);
  await clock.advance(20_000);
  expect(vendor.calls).toEqual([0, 500, 1500, 2500, 3500, 4850, 9700, 19_400]);
});

test.each([
  ['makes one last try before the token runs out', {}, [0, 10_000, 17_500]],
  ['makes none when the vendor asked for a pause', { retryAfter: 20_000 }, [0, 10_000]],
])('with rejected credentials it %s', async (_what, fields, calls) => {
  const { clock, vendor } = await startManager(() => 20_000);
  vendor.next = () => Object.assign(rejection(), fields);
  await clock.advance(29_000);
  expect(vendor.calls).toEqual(calls);
});

describe('after a refusal', () => {
  /** Whether there is another token afterwards. */
  const replace = async (tokenManager, mayCall = true) => {
    const refused = tokenManager.current();
    await (mayCall ? tokenManager.replace(refused) : tokenManager.awaitNewerToken(refused));
    return tokenManager.current() !== refused;
  };

  test('the renewal replaces the one that was planned, and the old token is remembered', async () => {
    const { clock, vendor, tokenManager, soon } = await startManager();
    await clock.advance(20_000);
    await soon(replace(tokenManager));
    expect(tokenManager.previous()[0].value.reveal()).toBe('token-1');
    await clock.advance(60_000);
    expect(vendor.calls).toEqual([0, 20_000, 70_000]);
  });

  test('a replay waits for a call in flight, which may cancel the token in hand', async () => {
    const { clock, tokenManager, soon } = await startManager(undefined, 500);
    const first = tokenManager.current();
    await clock.advance(99_600);
    expect(tokenManager.current().value.reveal()).toBe('token-2');
    expect(await soon(tokenManager.replace(first).then(() => tokenManager.current().value.reveal()))).toBe('token-3');
  });

  test('many requests join one call', async () => {
    const { vendor, tokenManager, soon } = await startManager(undefined, 100);
    expect(await soon(Promise.all([1, 2, 3].map(() => replace(tokenManager))))).toEqual([true, true, true]);
    expect(vendor.calls).toHaveLength(2);
  });

  test("when no call may be made, another replica's token is still taken", async () => {
    const { clock, vendor, source, tokenManager, soon } = await startManager();
    const theirs = { value: new Secret('theirs'), askedAt: clock.now(), lifetime: 100_000 };
    source.adopt = async () => theirs;
    await soon(replace(tokenManager, false));
    expect(tokenManager.current()).toBe(theirs);
    expect(vendor.calls).toEqual([0]);
  });

  test("another replica's token that comes late does not displace a newer one", async () => {
    const { clock, source, tokenManager, soon } = await startManager();
    await clock.advance(49_500);
    source.adopt = () => sleep(clock, 900).then(() => ({ value: new Secret('theirs'), askedAt: 1, lifetime: 100_000 }));
    await soon(replace(tokenManager, false));
    expect(tokenManager.current().value.reveal()).toBe('token-2');
  });

  test('in an outage, each token is worth one early call', async () => {
    const { clock, vendor, tokenManager, soon } = await startManager(() => 1e6);
    vendor.next = outage;
    await clock.advance(532_000);
    const before = vendor.calls.length;
    for (let round = 0; round < 3; round++) expect(await soon(replace(tokenManager))).toBe(false);
    expect(vendor.calls.length - before).toBe(1);
  });

  test.each([
    ['rejected credentials', rejection],
    ['a Retry-After', () => outage({ retryAfter: 20_000 })],
  ])('no call is forced in the wait for %s', async (_kind, failure) => {
    const { clock, vendor, tokenManager, soon } = await startManager();
    vendor.next = failure;
    await clock.advance(51_000);
    expect(await soon(replace(tokenManager))).toBe(false);
    expect(vendor.calls).toHaveLength(2);
  });
});

test('for any lifetimes, failures and traffic: never an expired token, never a storm', async () => {
  const outcome = fc.oneof(
    fc.integer({ min: 1000, max: 8e9 }),
    fc.integer({ min: 1000, max: 9000 }),
    fc.constantFrom(outage, rejection),
  );
  const step = fc.record({ pause: fc.nat(8000), act: fc.constantFrom('request', 'unauthorized', 'freeze', 'rotate') });
  const cases = [fc.array(outcome, { minLength: 1 }), fc.nat(3000), fc.array(step, { minLength: 5, maxLength: 30 })];
  const property = fc.asyncProperty(...cases, async (outcomes, callTime, steps) => {
    let index = 0;
    const next = () => outcomes[index++ % outcomes.length];
    const { clock, vendor, tokenManager } = await startManager(
      () => [next()].map((each) => (each.call ? each() : each))[0],
      callTime,
    );
    const margins = [];
    const use = (token) => token && margins.push(token.askedAt + token.lifetime - clock.now());
    for (const { pause, act } of steps) {
      if (act === 'freeze') clock.skip(pause * 10);
      if (act === 'rotate') tokenManager.secretChanged();
      if (act === 'unauthorized' && tokenManager.current()) tokenManager.replace(tokenManager.current());
      if (!use(tokenManager.current())) tokenManager.wait().then(use);
      await clock.advance(pause);
    }
    expect(Math.min(...margins)).toBeGreaterThan(0);
    expect(vendor.mostInFlight).toBe(1);
    expect(Math.min(...vendor.calls.slice(1).map((at, before) => at - vendor.calls[before]))).toBeGreaterThan(249.9);
    expect(vendor.calls.length).toBeLessThanOrEqual(1 + steps.length + clock.now() / 500);
  });
  await fc.assert(property, SEEDED);
});
