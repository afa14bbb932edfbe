import fc from 'fast-check';
import { rates } from '../../src/config/parsers.ts';
import { LocalRateLimiter } from '../../src/queue/local-rate-limiter.ts';
import { RequestQueue } from '../../src/queue/request-queue.ts';
import { fakeClock, SEEDED } from '../support/fake-clock.js';
import { busiestWindow } from '../support/traffic.js';

const ignore = () => {};

/** `send` records when the API sees a call, which is `connectTime` after its permit; or that it was refused. */
function startQueue(limit, { queueTimeout = 30_000, connections = 1000, upstreamTimeout = 60_000 } = {}) {
  const clock = fakeClock();
  const events = { permit: ignore, called: ignore, paused: ignore, leftQueue: ignore, appsGaveUp: ignore };
  const settings = { queueTimeout, upstreamTimeout };
  const limiter = limit && new LocalRateLimiter({ rates: rates(limit), queueTimeout, clock });
  const queue = new RequestQueue({ connections, limiter, settings, clock, events });
  const [permits, seen, refused] = [[], [], []];
  const permitRequestOf = ({ arrivedAt = clock.now(), ...more } = {}) => ({
    ...{ sender: {}, priority: 'normal', route: '/search', arrivedAt, deadline: arrivedAt + queueTimeout },
    ...more,
  });
  const send = (name, { connectTime = 0, responseTime = 0, status = 200, retryAfter, ...fields } = {}) => {
    const request = permitRequestOf(fields);
    const pending = queue.enqueue(request);
    pending.outcome.then((permit) => {
      if (permit instanceof Error) refused.push({ name, at: clock.now(), code: permit.code, detail: permit.message });
      if (!permit?.release) return;
      permits.push({ name, waited: clock.now() - request.arrivedAt, priority: request.priority });
      clock.after(connectTime, () => {
        if (status === 'not sent') return permit.release();
        seen.push({ name, at: clock.now(), status });
        permit.sent();
        clock.after(responseTime, () => permit.release(permit.responded(status, retryAfter)));
      });
    });
    return pending;
  };
  const times = () => Object.fromEntries(seen.map(({ name, at }) => [name, Math.round(at)]));
  return { clock, queue, send, permitRequestOf, permits, seen, times, refused };
}

const JOB = { priority: 'background' };

describe('the rate limit', () => {
  test('does not delay a burst that fits, and the rest follow in order', async () => {
    const { clock, send, times } = startQueue('2/s');
    for (const name of 'abcde') send(name);
    await clock.advance(5000);
    expect(times()).toEqual({ a: 0, b: 0, c: 1000, d: 1000, e: 2000 });
  });

  test('refuses at once one that cannot make it, and names its wait', async () => {
    const { clock, send, refused } = startQueue('1/2s', { queueTimeout: 5000 });
    for (const name of 'abcd') send(name);
    await clock.advance(10_000);
    expect(refused).toEqual([{ name: 'd', at: 0, code: 'rate_limited', detail: expect.stringContaining('6s away') }]);
  });

  test('gives the place of one that leaves to the next', async () => {
    const { clock, send, times } = startQueue('1/2s');
    const [, second] = [...'abc'].map((name) => send(name));
    await clock.advance(500);
    second.cancel();
    await clock.advance(5000);
    expect(times()).toEqual({ a: 0, c: 2000 });
  });

  test('lets a replay keep its place', async () => {
    const { clock, send, seen } = startQueue('1/s');
    send('a');
    await clock.advance(10);
    send('b');
    send('a again', { arrivedAt: 0 });
    await clock.advance(5000);
    expect(seen.map(({ name }) => name)).toEqual(['a', 'a again', 'b']);
  });

  test('gets back the place of a call that was never sent', async () => {
    const { clock, send, times } = startQueue('1/min', { queueTimeout: 65_000 });
    send('a', { connectTime: 30, status: 'not sent' });
    send('b');
    await clock.advance(1000);
    expect(times()).toEqual({ b: 30 });
  });

  test.each([
    ['1/s', 1050],
    ['1/20s', 20_250],
    ['1/20s,9/s', 20_050],
  ])('of %s holds the place of a slow call until %d ms', async (limit, freeAt) => {
    const { clock, send, times } = startQueue(limit);
    for (const name of 'ab') send(name, { responseTime: 5000 });
    await clock.advance(30_000);
    expect(times()).toEqual({ a: 0, b: freeAt });
  });

  test('holds for each limit of a list, and nobody waits longer than they ask', async () => {
    const { clock, send, times } = startQueue('2/s,5/4s');
    for (const name of 'abcdefgh') send(name);
    await clock.advance(10_000);
    expect(times()).toEqual({ a: 0, b: 0, c: 1000, d: 1000, e: 2000, f: 4000, g: 4000, h: 5000 });
  });
});

describe('a connection', () => {
  test('that is free, without a rate limit, is given with no timer and no wait', () => {
    const { clock, queue, permitRequestOf } = startQueue(undefined, { connections: 1 });
    clock.after = () => expect('a timer').toBe('none');
    const permit = queue.tryAcquire(permitRequestOf());
    expect(queue.tryAcquire(permitRequestOf())).toBeUndefined();
    permit.release(permit.responded(permit.sent() ?? 200));
    permit.release();
    expect({ first: queue.tryAcquire(permitRequestOf()), second: queue.tryAcquire(permitRequestOf()) }).toEqual({
      first: expect.anything(),
      second: undefined,
    });
  });

  test('goes to normal requests by arrival, and then to background ones', async () => {
    const { clock, send, seen } = startQueue(undefined, { connections: 1 });
    send('first', { responseTime: 100 });
    send('job', JOB);
    await clock.advance(10);
    send('new');
    send('gone').cancel();
    send('again', { arrivedAt: 5 });
    await clock.advance(1000);
    expect(seen.map(({ name }) => name)).toEqual(['first', 'again', 'new', 'job']);
  });

  test.each([undefined, '100/s'])('is waited for as long as others come free (rate limit: %s)', async (limit) => {
    const { clock, send, times, refused } = startQueue(limit, {
      connections: 1,
      upstreamTimeout: 1000,
      queueTimeout: 500,
    });
    for (const name of 'abc') send(name, { responseTime: name === 'c' ? 9000 : 900 });
    send('d');
    await clock.advance(9000);
    expect(times()).toEqual({ a: 0, b: 900, c: 1800 });
    expect(refused).toMatchObject([{ name: 'd', at: 2800, code: 'overloaded' }]);
  });

  test('is not waited for past a firm deadline', async () => {
    const { clock, send, refused } = startQueue(undefined, { connections: 1 });
    send('a', { responseTime: 9000 });
    send('b', { connectionDeadline: 700 });
    await clock.advance(9000);
    expect(refused).toMatchObject([{ name: 'b', at: 700, code: 'overloaded' }]);
  });

  test('is named as the cause of a wait only where the limit has room', async () => {
    const { clock, queue, send } = startQueue('5/20s', { connections: 2 });
    for (const name of 'abcdefg') send(name, { responseTime: 9000 });
    send('job', { ...JOB, deadline: 60_000 });
    await clock.advance(100);
    expect(queue.waiting).toEqual({ forConnection: 3, forLimit: 2, background: 1 });
  });
});

describe('a 429', () => {
  test('stops its route, and refuses at once those that it makes too late', async () => {
    const { clock, send, times, refused } = startQueue('1/s', { queueTimeout: 3500 });
    send('a', { status: 429, retryAfter: 3000 });
    for (const name of 'bc') send(name);
    await clock.advance(9000);
    expect(times()).toEqual({ a: 0, b: 3000 });
    expect(refused).toMatchObject([{ name: 'c', at: 0, detail: expect.stringMatching(/asked for a pause.*\/search/) }]);
  });

  test('lets other routes pass those that it holds', async () => {
    const { clock, send, times } = startQueue('3/10s', { connections: 1 });
    send('a', { route: 'other', status: 429, retryAfter: 8000 });
    for (const name of 'bc') send(name, { route: 'other' });
    await clock.advance(0);
    send('search', { deadline: 100 });
    await clock.advance(20_000);
    expect(times()).toEqual({ a: 0, search: 0, b: 8000, c: 8500 });
  });

  test("that is not a request's first pauses nobody else", async () => {
    const { clock, send, times } = startQueue('100/s');
    send('a', { status: 429, retryAfter: 8000, wasThrottled: true });
    await clock.advance(10);
    send('a again', { arrivedAt: 0, notBefore: 8000 });
    for (const name of 'bc') send(name);
    await clock.advance(20_000);
    expect(times()).toEqual({ a: 0, b: 10, c: 10, 'a again': 8000 });
  });

  test.each([
    ['gives its slot back', 10],
    ['gives it back also after it has been counted', 400],
  ])('%s', async (_how, responseTime) => {
    const { clock, send, times } = startQueue('1/10s');
    send('a', { route: 'other', status: 429, responseTime });
    send('b');
    await clock.advance(20_000);
    expect(times()).toEqual({ a: 0, b: responseTime });
  });

  test('that delays one request wakes it, although the timer is early and the clock moves on', async () => {
    const { clock, send, times } = startQueue('100/s');
    const { now, after } = clock;
    let reads = 0;
    clock.now = () => now() + 0.01 * reads++;
    clock.after = (delay, callback) => after(Math.max(delay - 0.02, 0.02), callback);
    for (let early = 0; early < 20; early++) send(early, { notBefore: 1000 * (early + 1) + 0.002 * early });
    await clock.advance(21_000);
    expect(Object.keys(times())).toHaveLength(20);
  });

  test('without Retry-After pauses twice as long each time, until a call is served', async () => {
    const { clock, queue, send } = startQueue('100/s', { queueTimeout: 20_000 });
    const pauses = [];
    for (const status of [429, 429, 429, 429, 429, 200, 429]) {
      for (const name of 'ab') send(name, { status, responseTime: name === 'a' ? 10 : 20 });
      await clock.advance(20);
      pauses.push(Math.max(0, queue.limiter.pauses[0].until - clock.now()));
      await clock.advance(20_000);
    }
    expect(pauses).toEqual([1000, 2000, 4000, 5000, 5000, 0, 1000]);
  });

  test.each([
    ['at just under the pace that the API accepted', 25, 1000, [23, 23]],
    ['more slowly after a longer pause', 25, 2000, [12, 11]],
    ['ever faster if the API accepted nothing', 0, 1000, [3, 5]],
  ])('is followed by calls that leave %s', async (_how, accepted, retryAfter, inEachSecond) => {
    const { clock, send, seen } = startQueue('1000/s');
    for (let index = 0; index < accepted + 10; index++) {
      send(index, { responseTime: 10, retryAfter, status: index < accepted ? 200 : 429 });
    }
    await clock.advance(10);
    for (let index = 0; index < 100; index++) send('later');
    await clock.advance(retryAfter + 2000);
    const sentIn = (second) => seen.filter(({ at }) => Math.floor((at - 10 - retryAfter) / 1000) === second).length;
    expect([sentIn(0), sentIn(1)]).toEqual(inEachSecond);
  });
});

describe('background calls', () => {
  test.each([
    ['10/s', 9, 111],
    ['100/min', 90, 667],
    ['11/s', 9, 111],
    ['1/s', 1, 1000],
    ['20/s,100/min', 90, 667],
    ['10/h', 9, 0],
  ])('under %s take %d places, %d ms apart', async (limit, places, gap) => {
    const { clock, send, seen } = startQueue(limit, { queueTimeout: 1e8 });
    const { window } = rates(limit).at(-1);
    for (let index = 0; index < 2 * places; index++) send(index, JOB);
    await clock.advance(window - 50);
    expect(seen).toHaveLength(places);
    await clock.advance(window);
    expect(Math.round(seen.at(-1).at - seen.at(-2).at)).toBe(gap);
  });

  test('wait while a normal request does, and are refused by their deadline', async () => {
    const { clock, send, times, refused } = startQueue('2/s', { queueTimeout: 2500 });
    for (const name of 'ab') send(name);
    for (const name of ['job', 'next job']) send(name, JOB);
    for (const name of 'cdef') send(name);
    await clock.advance(5000);
    expect(times()).toEqual({ a: 0, b: 0, c: 1000, d: 1000, e: 2000, f: 2000 });
    expect(refused.map(({ name }) => name).sort()).toEqual(['job', 'next job']);
    for (const refusal of refused) expect(refusal).toHaveAtMost('at', 2500);
  });
});

test('at a shutdown, whoever cannot be served in time hears so at once', async () => {
  const { clock, queue, send, times, refused } = startQueue('1/4s');
  for (const name of 'abc') send(name);
  send('delayed', { route: 'other', notBefore: 20_000 });
  await clock.advance(100);
  queue.closeBy(5000);
  send('late');
  await clock.advance(30_000);
  expect(times()).toEqual({ a: 0, b: 4000 });
  const atOnce = { at: 100, code: 'rate_limited', detail: expect.stringContaining('is stopping') };
  expect(refused).toEqual(['c', 'delayed', 'late'].map((name) => ({ name, ...atOnce })));
});

test('whatever comes, no limit is passed, each gets an outcome in time, and all is given back', async () => {
  const arrival = fc.record({
    pause: fc.nat(600),
    connectTime: fc.nat(1500),
    responseTime: fc.nat(800),
    status: fc.constantFrom(200, 200, 200, 429, 'not sent'),
    priority: fc.constantFrom('normal', 'background'),
    route: fc.constantFrom('/search', 'other'),
    leavesAfter: fc.option(fc.nat(2000)),
  });
  const bounds = fc.record({ queueTimeout: fc.nat(6000), connections: fc.constantFrom(2, 1000) });
  const cases = [fc.integer({ min: 1, max: 5 }), bounds, fc.array(arrival, { minLength: 8, maxLength: 30 })];
  const property = fc.asyncProperty(...cases, async (count, options, arrivals) => {
    const { clock, queue, send, permitRequestOf, permits, seen } = startQueue(`${count}/s`, options);
    let ended = 0;
    for (const [index, { pause, leavesAfter, ...options }] of arrivals.entries()) {
      const pending = send(index, options);
      pending.outcome.then(() => ended++);
      if (leavesAfter !== null) clock.after(leavesAfter, pending.cancel);
      await clock.advance(pause);
    }
    await clock.advance(100_000);
    const counted = seen.filter(({ status }) => status !== 429);
    expect(busiestWindow(counted, 999.999)).toBeLessThanOrEqual(count);
    expect(ended).toBe(arrivals.length);
    for (const permit of options.connections > 2 ? permits : [])
      expect(permit).toHaveAtMost('waited', options.queueTimeout + 1e-3);
    const free = Array.from({ length: 6 }, () => queue.tryAcquire(permitRequestOf())).filter(Boolean);
    expect(free).toHaveLength(Math.min(count, options.connections));
  });
  await fc.assert(property, SEEDED);
});
