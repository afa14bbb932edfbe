// The rate limit together with faults, overload and jobs, at real periods: the whole request path on a fake clock.
import { modelledSidecar, QUEUE_TIMEOUT } from '../support/modelled-sidecar.js';
import { busiestWindow } from '../support/traffic.js';

const PER_MINUTE = { rateLimit: '100/min', queueTimeout: 65_000 };
const many = (count, start) => Array.from({ length: count }, (_, index) => start(index));
const unserved = (requests) => requests.filter(({ status }) => status !== 200);

test('a closed port uses up none of the limit', async () => {
  const { fail, start, call, clock } = await modelledSidecar(PER_MINUTE);
  fail('connect', 3000);
  const requests = many(60, () => start('/search'));
  await clock.advance(6000);
  expect(unserved(requests)).toEqual([]);
  expect(await call('/search')).toHaveAtMost('took', 10);
});

test.each([
  [PER_MINUTE, 150],
  [{ rateLimit: '10/s' }, 60],
])('a closed port costs no request of a crowd that has to queue anyway, under %j', async (limit, crowd) => {
  const { fail, start, clock } = await modelledSidecar(limit);
  fail('connect', 3000);
  const requests = many(crowd, () => start('/search'));
  await clock.advance(70_000);
  expect(unserved(requests)).toEqual([]);
});

test("a request that has sat out the API's pause is still retried", async () => {
  const { fail, start, clock } = await modelledSidecar({ ...PER_MINUTE, retryAfter: 20_000 });
  fail(429, 100);
  const request = start('/search');
  await clock.advance(19_000);
  fail('connect', 4000);
  await clock.advance(10_000);
  expect(request).toMatchObject({ status: 200 });
});

test('no call that has waited for a connection leaves during a pause', async () => {
  const { vendor, fail, start, clock } = await modelledSidecar({ ...PER_MINUTE, connections: 5, retryAfter: 20_000 });
  fail(429, 11);
  const requests = many(60, () => start('/search'));
  await clock.advance(19_999);
  expect(vendor.apiCalls).toBe(5);
  await clock.advance(20_000);
  expect(unserved(requests)).toEqual([]);
});

test('an app that hangs up just as its permit comes gives back the connection and the slot', async () => {
  const { queue, start, clock } = await modelledSidecar({ rateLimit: '1/10s', connections: 1 });
  const onlyTurn = queue.tryAcquire({ priority: 'normal', route: '/search', arrivedAt: clock.now() });
  const gone = start('/search');
  onlyTurn.release();
  gone.hangUp();
  await clock.advance(1);
  const next = start('/search');
  await clock.advance(100);
  expect(next).toMatchObject({ status: 200 });
});

test('a request that waited for a login, and then in the queue, is still retried', async () => {
  const { clock, fail, start } = await modelledSidecar({ rateLimit: '3/7s', lifetime: 100_000, loginTime: 400 });
  clock.skip(100_000);
  const requests = many(4, () => start('/search'));
  await clock.advance(7000);
  fail(503, 500);
  await clock.advance(5000);
  expect(requests[3]).toMatchObject({ status: 200, reasons: ['unavailable', 'saved'] });
});

test("a document's long pause leaves searches alone", async () => {
  const { vendor, call } = await modelledSidecar({ ...PER_MINUTE, retryAfter: 1_800_000 });
  vendor.broken.set('/documents/1', 429);
  expect(await call('/documents/1')).toMatchObject({ status: 429, sends: 1 });
  expect(await call('/documents/2')).toMatchObject({ status: 'rate_limited', sends: 0 });
  expect(await call('/search')).toMatchObject({ status: 200, took: 10 });
});

test('a long pause for the route of the test call does not hold up a refused request', async () => {
  const { vendor, revoke, start, call, clock } = await modelledSidecar({
    ...PER_MINUTE,
    isShared: true,
    retryAfter: 60_000,
  });
  vendor.broken.set('/busy', 429);
  start('/busy');
  await clock.advance(100);
  revoke();
  const document = await call('/documents/1');
  expect(document).toMatchObject({ status: 200 });
  expect(document).toHaveAtMost('took', 1000);
});

test.each([undefined, 1000])('one URL that always gets 429 (Retry-After: %s) causes one pause', async (retryAfter) => {
  const { vendor, log, start, clock } = await modelledSidecar({ ...PER_MINUTE, retryAfter });
  vendor.broken.set('/documents/0', 429);
  const [broken, others] = [start('/documents/0'), []];
  while (others.length < 40) await clock.advance(900, others.push(start(`/documents/${others.length + 1}`)));
  expect(broken).toMatchObject({ status: 429, sends: 7 });
  expect(log.filter((line) => line.startsWith('paused'))).toHaveLength(1);
  for (const other of others.slice(3)) expect(other).toMatchObject({ status: 200, took: 10 });
});

test('one URL that always gets 429 does not slow a job on its route', async () => {
  const { vendor, start, clock } = await modelledSidecar({ rateLimit: '100/s' });
  vendor.broken.set('/documents/0', 429);
  start('/documents/0');
  const others = [];
  while (others.length < 600) await clock.advance(50, others.push(start(`/documents/${others.length + 1}`)));
  const slowed = others.filter(({ took }) => took > 100);
  expect({ slowed: slowed.length, lastAt: slowed.at(-1).arrivedAt }).toHaveAtMost('lastAt', 8000);
});

test.each(['100/min', 'auto'])('under %s, a Retry-After of 0 counts as absent', async (rateLimit) => {
  const { fail, call } = await modelledSidecar({ rateLimit, retryAfter: 0 });
  fail(429, 3000);
  expect(await call('/search')).toMatchObject({ status: 200 });
});

describe('a test call that gets no permit', () => {
  const SHARED = { rateLimit: '100/10s', isShared: true, spread: 5 };
  const documents = ({ start }, count, from = 0) => many(count, (index) => start(`/documents/${from + index}`));

  test('does not put off the login for a token that was revoked before a burst', async () => {
    const sidecar = await modelledSidecar({ ...PER_MINUTE, isShared: true });
    const { clock, vendor } = sidecar;
    sidecar.revoke();
    const requests = documents(sidecar, 100);
    await clock.advance(5000);
    expect(vendor.tokenCalls).toHaveLength(2);
    await clock.advance(65_000);
    expect(unserved(requests)).toEqual([]);
    expect(busiestWindow(vendor.calls, 60_000)).toBeLessThanOrEqual(100);
  });

  test.each([
    ['while the limit is used up', 100, 3000, 100],
    ['in the middle of a burst', 50, 200, 100],
    ['near the end of a burst', 96, 200, 4],
  ])('costs no request when the token is revoked %s', async (_when, served, gap, more) => {
    const sidecar = await modelledSidecar(SHARED);
    const before = documents(sidecar, served);
    await sidecar.clock.advance(gap);
    sidecar.revoke();
    const after = documents(sidecar, more, served);
    await sidecar.clock.advance(30_000);
    expect(unserved([...before, ...after])).toEqual([]);
  });

  test('lets closed documents have their 401, without a login', async () => {
    const sidecar = await modelledSidecar(SHARED);
    for (let id = 0; id < 250; id += 10) sidecar.vendor.closed.add(`/documents/${id}`);
    const requests = documents(sidecar, 250);
    await sidecar.clock.advance(40_000);
    expect(unserved(requests).map(({ status }) => status)).toEqual(Array(25).fill(401));
    expect(sidecar.vendor.tokenCalls).toHaveLength(1);
  });
});

describe.each([
  [PER_MINUTE, 60, 500],
  [{ rateLimit: '100/s' }, 200, 100],
])('429 for every call, for 20 s, under %j', (limit, crowd, gap) => {
  test('costs no request of a crowd', async () => {
    const { fail, start, clock } = await modelledSidecar(limit);
    fail(429, 20_000);
    const requests = many(crowd, () => start('/search'));
    await clock.advance(70_000);
    expect(unserved(requests)).toEqual([]);
  });

  test('costs no request of a steady stream, nor a lone one', async () => {
    for (const between of [gap, 30_000]) {
      const { fail, traffic, clock } = await modelledSidecar(limit);
      fail(429, 20_000);
      const requests = await traffic(20_000, between);
      await clock.advance(70_000);
      expect(unserved(requests)).toEqual([]);
    }
  });
});

test.each([80, 45])('the pace does not decay when every %dth call gets 429', async (nth) => {
  const { start, clock } = await modelledSidecar({ rateLimit: '100/s', throttles: (call) => call % nth === 0 });
  const requests = many(850, () => start('/search'));
  await clock.advance(40_000);
  expect(unserved(requests)).toEqual([]);
});

test('a pace that was low by chance recovers, although pauses keep coming', async () => {
  const throttles = (call) => call % 80 === 20;
  const { start, traffic, clock } = await modelledSidecar({ rateLimit: '100/s', queueTimeout: 40_000, throttles });
  await traffic(1000, 50);
  const requests = many(850, () => start('/search'));
  await clock.advance(40_000);
  expect(unserved(requests)).toEqual([]);
});

test('a vendor that is far stricter than the limit costs a large crowd no request', async () => {
  const { vendor, start, clock } = await modelledSidecar({
    rateLimit: '1000/min',
    queueTimeout: 65_000,
    perSecond: 25,
  });
  const requests = many(400, () => start('/search'));
  await clock.advance(70_000);
  expect(unserved(requests)).toEqual([]);
  expect(vendor.throttled - 375).toBeLessThan(40);
});

test('slow calls just under the limit are all served', async () => {
  const { traffic, clock } = await modelledSidecar({ rateLimit: '10/s', callTime: 400 });
  const requests = await traffic(120_000, 1000 / 9.4, 5000);
  await clock.advance(5000);
  expect(unserved(requests)).toEqual([]);
});

describe('an overload, with apps that wait 5 s', () => {
  const OVERLOADED = { rateLimit: '5/s', callTime: 800 };

  test('serves most of the limit, and refuses the rest at once', async () => {
    const { traffic, clock, log } = await modelledSidecar(OVERLOADED);
    await traffic(15_000, 125, 5000);
    const requests = await traffic(120_000, 125, 5000);
    await clock.advance(5000);
    expect(requests.length - unserved(requests).length).toBeGreaterThan(0.9 * 5 * 120);
    // The short queue lapses each minute, and a few calls are wasted until the overload has been learnt again.
    const wasted = unserved(requests).filter(({ sends }) => sends > 0);
    const refusedAtOnce = unserved(requests).filter(({ status, took }) => status === 'rate_limited' && took === 0);
    expect({ wasted: wasted.length }).toHaveAtMost('wasted', 2 * 8);
    expect(refusedAtOnce.length).toBeGreaterThan(0.8 * unserved(requests).length);
    expect(log).toContain('apps gave up');
  });

  test('is forgotten a minute after it was learnt, although it has refused requests since', async () => {
    const { traffic, clock, start, queue } = await modelledSidecar(OVERLOADED);
    await traffic(20_000, 125, 5000);
    const lostOfBurst = async () => {
      const burst = many(40, () => start('/search'));
      await clock.advance(10_000);
      return unserved(burst).length;
    };
    await clock.advance(queue.shortenedFor('normal').since + 50_000 - clock.now());
    expect(await lostOfBurst()).toBe(25);
    expect(await lostOfBurst()).toBe(0);
  });

  test('is not suspected of a page that is closed with its requests under way', async () => {
    const { clock, start } = await modelledSidecar({ rateLimit: '10/s', callTime: 500 });
    const closed = many(20, (index) => start(`/documents/${index}`));
    await clock.advance(1300);
    for (const request of closed) request.hangUp();
    await clock.advance(3000);
    const reopened = many(20, (index) => start(`/documents/${index}`));
    await clock.advance(5000);
    expect(unserved(reopened)).toEqual([]);
  });

  test.each([
    ['hang up while still in the queue', { rateLimit: '1/6s' }],
    ['hang up on a slow API', { rateLimit: '100/s', callTime: 6000 }],
  ])('is not suspected of apps that %s', async (_how, traits) => {
    const { traffic, log } = await modelledSidecar(traits);
    const requests = await traffic(60_000, 500, 5000);
    expect(requests.filter(({ status }) => status === 'hung up').length).toBeGreaterThan(40);
    expect(log).not.toContain('apps gave up');
  });
});

describe('a job beside people', () => {
  /** Each worker asks for the next document as soon as it has a response, or a second after a refusal. */
  function crawl({ start, clock }, workers) {
    const documents = [];
    const latest = many(workers, () => ({ status: 200 }));
    const tick = () => {
      for (const [worker, { status, arrivedAt }] of latest.entries()) {
        if (!status || (status !== 200 && clock.now() < arrivedAt + 1000)) continue;
        latest[worker] = start(`/documents/${documents.length}`, 'GET', 'background');
        documents.push(latest[worker]);
      }
      clock.after(100, tick);
    };
    tick();
    return documents;
  }

  test.each([32, 300])('of %d workers slows no search, and gets most of the rest', async (workers) => {
    const sidecar = await modelledSidecar(PER_MINUTE);
    const documents = crawl(sidecar, workers);
    const searches = await sidecar.traffic(180_000, 6000);
    for (const search of searches) expect(search).toMatchObject({ status: 200, took: 10 });
    expect(documents.length - unserved(documents).length).toBeGreaterThan(0.8 * 3 * 90);
    expect(busiestWindow(sidecar.vendor.calls, 60_000)).toBeLessThanOrEqual(100);
    for (const document of documents.filter(({ status }) => status)) expect(document).toHaveAtMost('took', 65_010);
  });

  test('is refused by its deadline while people keep every connection busy', async () => {
    const { start, traffic } = await modelledSidecar({ connections: 1, callTime: 1000 });
    many(2, () => start('/search'));
    const document = start('/documents/1', 'GET', 'background');
    await traffic(QUEUE_TIMEOUT + 5000, 1000);
    expect(document).toMatchObject({ status: 'overloaded', took: QUEUE_TIMEOUT, sends: 0 });
  });

  test.each(['connect', 503])('does not notice a short outage (%s)', async (kind) => {
    const sidecar = await modelledSidecar(PER_MINUTE);
    const documents = crawl(sidecar, 32);
    for (let round = 0; round < 4; round++) {
      await sidecar.traffic(24_000, 3000);
      sidecar.fail(kind, 4000);
    }
    expect(unserved(documents).filter(({ status }) => status)).toEqual([]);
  });
});
