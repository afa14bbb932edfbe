import { CALL_TIME, modelledSidecar, WINDOW } from '../support/modelled-sidecar.js';
import { TEST_PATH } from '../support/vendor-model.js';

const statuses = (requests) => [...new Set(requests.map(({ status }) => status))];
const slowest = (requests) => Math.max(...requests.map(({ took }) => took));
/** A sidecar whose searches have worked. */
const warm = async (options) => {
  const sidecar = await modelledSidecar(options);
  await sidecar.call('/search');
  return sidecar;
};
const inTurn = async (count, action) => {
  const results = [];
  for (let index = 0; index < count; index++) results.push(await action(index));
  return results;
};

describe.each([
  ['busy', 50],
  ['slow', 900],
  ['a lone request', 60_000],
])('with %s traffic', (_traffic, gap) => {
  test.each(['connect', 'reset', 502, 503, 504, 408, 520, 'token', 'refuseAll', 'deadTokens'])(
    '%s for 4.7 s, with a revocation, fails nothing',
    async (kind) => {
      const { fail, revoke, traffic, clock } = await warm();
      fail(kind, 4700);
      revoke();
      const requests = await traffic(6000, gap);
      await clock.advance(WINDOW);
      expect(statuses(requests)).toEqual([200]);
    },
  );

  test.each([
    ['while the old one works', false],
    ['after a revocation', true],
  ])('new tokens that are refused for a second %s fail nothing', async (_when, isRevoked) => {
    const { vendor, revoke, traffic, clock } = await warm({ lifetime: 20_000 });
    vendor.tokenLag = 1000;
    if (isRevoked) revoke();
    const requests = await traffic(30_000, gap);
    await clock.advance(WINDOW);
    expect(statuses(requests)).toEqual([200]);
    if (!isRevoked) expect(slowest(requests)).toBe(gap > 30_000 ? CALL_TIME : 2 * CALL_TIME);
  });
});

describe('lasting trouble', () => {
  test.each([503, 'reset', 'connect', 'refuseAll', 'token'])(
    '%s holds nobody up after the window, and spares the vendor',
    async (kind) => {
      const { vendor, fail, revoke, traffic, clock } = await warm();
      fail(kind, 20_000);
      if (kind === 'token') revoke();
      const early = await traffic(5500, 50);
      const late = await traffic(14_000, 50);
      await clock.advance(100);
      expect(slowest(late)).toBeLessThanOrEqual(4 * CALL_TIME);
      expect(slowest(early)).toBeLessThanOrEqual(WINDOW + 2 * CALL_TIME);
      // A reset of an idle connection is replayed at once, whatever else is known.
      expect(vendor.apiCalls / (early.length + late.length)).toBeLessThanOrEqual(kind === 'reset' ? 1.7 : 1.5);
      expect(vendor.tokenCalls.length).toBeLessThanOrEqual(['token', 'refuseAll'].includes(kind) ? 9 : 5);
    },
  );

  test('ends with the first success', async () => {
    const { fail, traffic, call } = await warm();
    fail(503, 7000);
    await traffic(7100, 50);
    fail(503, 500);
    expect((await call('/search')).status).toBe(200);
  });

  test('is not two failures with a long silence between them', async () => {
    const { fail, call, clock } = await warm();
    fail(503, 100);
    await call('/search', 'POST');
    await clock.advance(WINDOW + 1000);
    fail(503, 1000);
    expect((await call('/search')).status).toBe(200);
  });

  test('is logged once when it begins and once when it ends; a stray failure is not', async () => {
    const { fail, traffic, call, log } = await warm();
    fail(502, 15);
    await call('/search');
    await traffic(3000, 50);
    expect(log).toEqual([]);
    fail(503, 8000);
    await traffic(12_000, 50);
    expect(log).toEqual(['began', 'ended']);
  });
});

describe('a crowd', () => {
  const crowdMeets = async (duration) => {
    const { vendor, fail, start, clock } = await warm();
    fail(503, duration);
    const crowd = Array.from({ length: 400 }, (_, index) => start(`/search?q=${index}`));
    await clock.advance(WINDOW - 1);
    return { crowd, retries: vendor.apiCalls - 1 - 400 };
  };

  test.each([1000, 4500])('is served after an outage of %d ms, with few retries that fail', async (duration) => {
    const { crowd, retries } = await crowdMeets(duration);
    expect(statuses(crowd)).toEqual([200]);
    expect(retries).toBeLessThanOrEqual(400 + 200);
  });

  test('that meets a long outage is retried only as far as the budget goes', async () => {
    const { crowd, retries } = await crowdMeets(20_000);
    expect(statuses(crowd)).toEqual([503]);
    expect(retries).toBeLessThanOrEqual(100 + 400 / 4 + 1);
  });
});

describe('broken documents', () => {
  test('that always answer 503 leave budget for a short outage', async () => {
    const { vendor, start, traffic, fail, clock } = await warm();
    for (let index = 0; index < 80; index++) {
      vendor.broken.set(`/documents/${index}`, 503);
      start(`/documents/${index}`);
      await traffic(500, 100);
    }
    fail(503, 1200);
    const requests = await traffic(1500, 100);
    await clock.advance(WINDOW);
    expect(statuses(requests)).toEqual([200]);
  });

  test.each([500, 503, 403])('that answer %d and are the only traffic do not count against the API', async (status) => {
    const { vendor, health, call, fail, clock } = await warm();
    vendor.broken.set('/odd', status);
    const states = await inTurn(30, async () => {
      await clock.advance(400, await call('/odd'));
      return health.state;
    });
    expect([...new Set(states)]).toEqual(['ok']);
    expect(vendor.testCalls).toBeLessThanOrEqual(clock.now() / WINDOW);
    fail(502, 50);
    expect((await call('/search')).status).toBe(200);
  });

  test('do not shorten the window of a short outage that begins just before their test call', async () => {
    const { vendor, call, fail, traffic, clock } = await warm();
    vendor.broken.set('/odd', 500);
    await inTurn(12, async () => clock.advance(400, await call('/odd')));
    fail(503, 3000);
    const requests = await traffic(3000, 200);
    await clock.advance(WINDOW);
    expect(statuses(requests)).toEqual([200]);
  });

  test('do not keep the API failing for ever once an outage is over', async () => {
    const { vendor, health, call, fail, traffic, clock } = await warm();
    vendor.broken.set('/odd', 500);
    fail(503, 8000);
    await traffic(8000, 200);
    expect({ state: health.state, testCalls: vendor.testCalls }).toEqual({ state: 'failing', testCalls: 1 });
    await inTurn(65, async () => clock.advance(1000, await call('/odd')));
    expect(health.state).toBe('ok');
  });
});

describe('a firewall that answers 403', () => {
  test('makes the API failing after one test call, and no further one is made', async () => {
    const { vendor, health, fail, traffic } = await warm();
    fail(403, 30_000);
    await traffic(4000, 100);
    expect({ state: health.state, testCalls: vendor.testCalls }).toEqual({ state: 'ok', testCalls: 0 });
    await traffic(20_000, 100);
    expect({ state: health.state, cause: health.diagnosis.cause, testCalls: vendor.testCalls }).toEqual({
      state: 'failing',
      cause: 'The API answers 403.',
      testCalls: 1,
    });
  });

  test.each([
    [403, 'ok'],
    [500, 'failing'],
  ])('without a test path, a run of %d leaves the API %s', async (status, state) => {
    const { vendor, health, call, clock } = await warm({ hasTestPath: false });
    vendor.broken.set('/odd', status);
    await inTurn(20, async () => clock.advance(400, await call('/odd')));
    expect(health.state).toBe(state);
  });
});

/** Fetches 100 new documents, of which three in ten are closed. Tokens are revoked twice on the way. */
async function crawl({ vendor, call, revoke, clock }, gap, revokedAt = [33, 66]) {
  const requests = await inTurn(100, async (index) => {
    if (revokedAt.includes(index)) revoke();
    const isClosed = [2, 5, 6].includes(index % 10);
    if (isClosed) vendor.closed.add(`/documents/${index}`);
    const request = await call(`/documents/${index}`);
    await clock.advance(gap);
    return { ...request, isClosed };
  });
  return { open: requests.filter(({ isClosed }) => !isClosed), closed: requests.filter(({ isClosed }) => isClosed) };
}

describe('closed documents', () => {
  test.each([0, 150, 3000].flatMap((gap) => [false, true].map((cancelsOld) => [gap, cancelsOld])))(
    'cost a crawler with pauses of %d ms no open one (a new token cancels the old: %s)',
    async (gap, cancelsOld) => {
      for (const revokedAt of [
        [33, 66],
        [2, 3],
        [12, 95],
        [0, 6],
      ]) {
        const sidecar = await modelledSidecar({ cancelsOld });
        const { open, closed } = await crawl(sidecar, gap, revokedAt);
        expect({ open: statuses(open), closed: statuses(closed) }).toEqual({ open: [200], closed: [401] });
        expect(slowest(closed)).toBeLessThan(1000);
        expect(sidecar.vendor.tokenCalls.length).toBeLessThanOrEqual(5);
        expect(sidecar.vendor.apiCalls).toBeLessThanOrEqual(145);
        expect({ state: sidecar.health.state, log: sidecar.log }).toEqual({ state: 'ok', log: [] });
      }
    },
  );

  test('cost it no open one either when each new token is refused for a while', async () => {
    const { open, closed } = await crawl(await modelledSidecar({ tokenLag: 1500 }), 150);
    expect({ open: statuses(open), closed: statuses(closed) }).toEqual({ open: [200], closed: [401] });
  });

  test.each([503, 'reset'])(
    'are sent three times at most while three in ten requests always get %s',
    async (failure) => {
      for (const isShared of [false, true]) {
        const { vendor, start, clock } = await warm({ isShared });
        vendor.closed.add('/closed');
        vendor.broken.set('/broken', failure);
        const closed = [];
        for (let index = 0; index < 900; index++) {
          start(index % 10 < 3 ? '/broken' : '/search');
          if (index % 150 === 100) closed.push(start('/closed'));
          await clock.advance(10);
        }
        expect(statuses(closed)).toEqual([401]);
        for (const request of closed) {
          expect(request).toHaveAtMost('sends', 3);
          expect(request).toHaveAtMost('took', 1500);
        }
      }
    },
  );

  test('200 in a row cost one login, and stop no renewal', async () => {
    const { vendor, call, revoke } = await warm();
    vendor.closed.add('/closed');
    const refused = await inTurn(200, () => call('/closed'));
    expect(statuses(refused)).toEqual([401]);
    expect(slowest(refused)).toBeLessThan(300);
    expect(vendor.tokenCalls).toHaveLength(2);
    revoke();
    expect((await call('/documents/new')).status).toBe(200);
  });

  test('many at once share their test calls', async () => {
    const { vendor, call, start, clock } = await warm();
    vendor.closed.add('/closed');
    await call('/closed');
    const before = vendor.testCalls;
    const crowd = Array.from({ length: 50 }, () => start('/closed'));
    await clock.advance(100);
    expect({ statuses: statuses(crowd), testCalls: vendor.testCalls - before }).toEqual({
      statuses: [401],
      testCalls: 1,
    });
  });

  test('cause no login at all where replicas share the token', async () => {
    const sidecar = await modelledSidecar({ isShared: true, cancelsOld: true });
    const { open } = await crawl(sidecar, 150, []);
    expect({ statuses: statuses(open), tokenCalls: sidecar.vendor.tokenCalls.length }).toEqual({
      statuses: [200],
      tokenCalls: 1,
    });
  });

  test('are passed on promptly while the token endpoint is down, and the token is not called refused', async () => {
    const { vendor, validity, call, fail } = await warm();
    vendor.closed.add('/closed');
    fail('token', 60_000);
    expect(slowest(await inTurn(5, () => call('/closed')))).toBeLessThan(1000);
    expect(validity.tokenState).toBe('valid');
  });

  test('a new one is not taken for closed when its new token is revoked during an outage', async () => {
    const { start, fail, revoke, clock } = await warm();
    revoke();
    fail(503, 200);
    const request = start('/documents/0');
    revoke(await clock.advance(150));
    await clock.advance(WINDOW);
    expect(request.status).toBe(200);
  });
});

describe('without a test path that works', () => {
  test.each([
    ['is closed', (vendor) => vendor.closed.add(TEST_PATH)],
    ['is not there', (vendor) => vendor.broken.set(TEST_PATH, 404)],
  ])('a test path that %s is named once, and holds only the first closed document', async (_how, spoil) => {
    const sidecar = await modelledSidecar();
    spoil(sidecar.vendor);
    const { open, closed } = await crawl(sidecar, 150, []);
    expect({ open: statuses(open), closed: statuses(closed) }).toEqual({ open: [200], closed: [401] });
    expect(slowest(closed.slice(1))).toBeLessThan(300);
    expect(sidecar.log.filter((line) => line === 'useless path')).toHaveLength(1);
    expect(sidecar.health.state).toBe('ok');
    expect(sidecar.vendor.tokenCalls.length).toBeLessThanOrEqual(11);
  });

  test.each([500, 503])('one that always answers %d is given up after some seconds', async (status) => {
    const sidecar = await modelledSidecar();
    sidecar.vendor.broken.set(TEST_PATH, status);
    const { open, closed } = await crawl(sidecar, 150, []);
    expect(statuses(open)).toEqual([200]);
    expect(slowest(closed.slice(15))).toBeLessThan(300);
    expect(sidecar.log).toContain('useless path');
  });

  test.each([500, 503])('one that answers %d for three seconds stays in use', async (status) => {
    const sidecar = await modelledSidecar();
    sidecar.vendor.broken.set(TEST_PATH, status);
    sidecar.clock.after(3000, () => sidecar.vendor.broken.delete(TEST_PATH));
    const { open } = await crawl(sidecar, 150);
    expect(statuses(open)).toEqual([200]);
    expect(sidecar.log).not.toContain('useless path');
  });

  test('it is used again once it is served', async () => {
    const sidecar = await modelledSidecar();
    sidecar.vendor.closed.add(TEST_PATH);
    await crawl(sidecar, 150, []);
    sidecar.vendor.closed.delete(TEST_PATH);
    await sidecar.traffic(61_000, 1000);
    expect(statuses((await crawl(sidecar, 150)).open)).toEqual([200]);
  });

  test('renewals that cure nothing slow down to one a minute, and a cure ends that', async () => {
    const { vendor, call, revoke, clock } = await warm({ hasTestPath: false });
    vendor.closed.add('/closed');
    const refused = await inTurn(200, async () => {
      await clock.advance(3000, await call('/open'));
      return call('/closed');
    });
    const late = vendor.tokenCalls.filter((at) => at > 200_000);
    expect(slowest(refused)).toBeLessThan(300);
    expect(late.length).toBeGreaterThan(2);
    expect(vendor.testCalls).toBe(0);
    expect(Math.min(...late.slice(1).map((at, before) => at - late[before]))).toBeGreaterThanOrEqual(59_990);
    await clock.advance(60_000);
    for (const _round of [1, 2]) {
      revoke();
      expect((await call('/open')).status).toBe(200);
    }
  });
});

describe('new tokens', () => {
  test.each([500, 1500, 3000].flatMap((lag) => [50, 60_000].map((gap) => [lag, gap])))(
    'that are each refused for %d ms fail nothing, from the first request on, at one request in %d ms',
    async (lag, gap) => {
      const { traffic, revoke, clock } = await modelledSidecar({ tokenLag: lag });
      for (const _round of [1, 2, 3]) {
        const requests = await traffic(6000, gap);
        await clock.advance(WINDOW);
        expect(statuses(requests)).toEqual([200]);
        revoke();
      }
    },
  );

  test('that lag are waited for, although a test call was refused long ago and nothing has been served since', async () => {
    const { vendor, fail, revoke, traffic, call, clock } = await warm({ tokenLag: 300 });
    fail('deadTokens', 20_000);
    revoke();
    await traffic(2000, 100);
    await clock.advance(60_000);
    expect(await call('/search')).toMatchObject({ status: 200 });
    expect(vendor.refusedTests.length).toBeGreaterThan(0);
  });

  test.each([50, 500, 3000])('that are dead for 25 s are got over soon, at one request in %d ms', async (gap) => {
    const { vendor, health, fail, revoke, traffic, call, clock } = await warm();
    fail('deadTokens', 25_000);
    revoke();
    await traffic(24_000, gap);
    expect(health.state).toBe('failing');
    await traffic(12_000, gap);
    await clock.advance(100);
    expect(health.state).toBe('ok');
    expect(vendor.tokenCalls.length).toBeLessThanOrEqual(12);
    revoke();
    expect((await call('/search')).status).toBe(200);
  });
});

test('credentials that are rejected until 5 s before the end of a 20 s token cost no request', async () => {
  const { vendor, fail, traffic, clock } = await warm({ lifetime: 20_000 });
  fail('rejected', 14_000);
  const requests = await traffic(24_000, 100);
  await clock.advance(100);
  expect({ statuses: statuses(requests), tokenCalls: vendor.tokenCalls.length }).toEqual({
    statuses: [200],
    tokenCalls: 3,
  });
});

describe('what is reported of a request', () => {
  const revoked =
    (kind, duration) =>
    ({ fail, revoke }) =>
      revoke(fail(kind, duration));

  test.each([
    ['that is served after a retry', ({ fail }) => fail(503, 100), { reasons: ['unavailable', 'saved'] }],
    ['that waits for several logins', revoked('token', 2500), { reasons: ['no_token', 'unauthorized', 'saved'] }],
    [
      'whose credentials are rejected',
      revoked('rejected', 60_000),
      { reasons: [], status: 'credentials_rejected', giveUpReason: undefined },
    ],
    [
      'whose time runs out',
      ({ fail }) => fail(503, 6000),
      { giveUpReason: 'window', reasons: expect.not.arrayContaining(['saved']) },
    ],
  ])('%s', async (_which, spoil, report) => {
    const sidecar = await warm();
    spoil(sidecar);
    expect({ giveUpReason: undefined, ...(await sidecar.call('/search')) }).toMatchObject(report);
  });

  test.each([
    ['is there at the first login', 0, []],
    ['comes after failed logins', 12_500, ['no_token', 'saved']],
  ])('whose token has run out, when the next %s', async (_when, outage, reasons) => {
    const { clock, fail, call } = await warm({ lifetime: 10_000 });
    fail('token', outage);
    clock.skip(10_000);
    await clock.advance(outage && 100);
    expect(await call('/search')).toMatchObject({ status: 200, reasons });
  });

  test.each([
    ['a retry', 503, 'window'],
    ['a replay', 'refuseAll', undefined],
  ])('when the rate limit has no permit for %s', async (_what, kind, giveUpReason) => {
    const { fail, call } = await modelledSidecar({ rateLimit: '1/min' });
    fail(kind, 100);
    expect({ giveUpReason: undefined, ...(await call('/search')) }).toMatchObject({ sends: 1, giveUpReason });
  });

  test('whose retry fails once is not that it was given up', async () => {
    const { fail, call } = await warm();
    fail(503, 500);
    expect(await call('/search')).not.toHaveProperty('obstacle');
  });

  test('whose app hangs up while its retry waits for a permit is not that it was given up', async () => {
    const { fail, start, clock } = await modelledSidecar({ rateLimit: '1/5s' });
    fail(503, 100);
    const request = start('/search');
    await clock.advance(1000);
    request.hangUp();
    await clock.advance(WINDOW);
    expect(request).not.toHaveProperty('obstacle');
  });

  test('whose app hangs up in a back-off is nothing', async () => {
    const { fail, start, clock } = await warm();
    fail(503, 100);
    const request = start('/search');
    await clock.advance(100);
    request.hangUp();
    await clock.advance(WINDOW);
    expect(request).toMatchObject({ sends: 1, reasons: [] });
  });
});

test.each([
  ['ends with the outage under a rate limit', { rateLimit: '100/s' }, 200],
  ['goes on without a rate limit', {}, undefined],
  ['goes on if the API asked for it', { rateLimit: '100/s', retryAfter: 1 }, undefined],
])('a back-off %s', async (_how, options, status) => {
  const { vendor, fail, start, call, clock } = await warm(options);
  fail(503, WINDOW);
  const request = start('/old');
  while (request.sends < 3) await clock.advance(CALL_TIME);
  await clock.advance(5 * CALL_TIME);
  vendor.faults = {};
  await call('/new');
  await clock.advance(5 * CALL_TIME);
  expect(request.status).toBe(status);
});

describe('the retry budget', () => {
  test('is not spent by closed documents that get their refusal after an outage', async () => {
    const { vendor, fail, start, call, clock } = await warm({ isShared: true });
    vendor.closed.add('/closed');
    fail('connect', 100);
    for (let count = 0; count < 200; count++) start('/closed');
    await clock.advance(WINDOW);
    fail(503, 100);
    expect(await call('/search')).toMatchObject({ status: 200 });
  });

  test('keeps its reserve open to a request that has only been replayed', async () => {
    const { retryBudget, health, fail, revoke, start, clock } = await warm({ loginTime: 100 });
    for (let count = 0; count < 70; count++) retryBudget.end(0, retryBudget.begin());
    revoke();
    const request = start('/old');
    await clock.advance(50);
    // As if another subsite's call were served.
    health.served(clock.now());
    fail(503, 200);
    await clock.advance(WINDOW);
    expect(request).toMatchObject({ status: 200 });
  });
});

test('an outage is retried although refusals had lasted before it', async () => {
  const { fail, traffic, call } = await warm();
  fail('refuseAll', 9000);
  await traffic(9000, 100);
  fail('connect', 500);
  expect(await call('/search')).toMatchObject({ status: 200 });
});

test('a refused request is not sent again when its token has run out and no other has come', async () => {
  const { clock, fail, revoke, call } = await warm({ lifetime: 10_000 });
  fail('rejected', 60_000);
  revoke();
  await clock.advance(8995 - clock.now());
  expect(await call('/search')).toMatchObject({ status: 401, sends: 1 });
});

test('only the step for it tries the previous token: a replay goes with the newest', async () => {
  const { clock, validity, start } = await warm({ tokenLag: 3000 });
  await clock.advance(3000);
  await clock.advance(500, validity.tokenManager.secretChanged());
  const request = start('/search');
  await clock.advance(0);
  validity.tokenManager.secretChanged();
  await clock.advance(WINDOW);
  const [first, second] = request.tokens;
  expect(second).toBe(first + 1);
});
