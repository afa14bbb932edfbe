// Draws the vendor, its faults and the traffic at random, and holds the sidecar to what the model knows to be true.
import fc from 'fast-check';
import { SEEDED } from '../support/fake-clock.js';
import { modelledSidecar, QUEUE_TIMEOUT, WINDOW } from '../support/modelled-sidecar.js';

const FAULTS = ['connect', 'reset', 408, 502, 503, 520, 'token', 'deadTokens', 'refuseAll'];
/** The kinds of request. Those that are broken always get the same failure. */
const ORDINARY = ['open', 'open', 'open', 'closed', 'broken', 'POST'];
const BROKEN = { broken: 500, unavailable: 503, resets: 'reset' };
/** What the manual promises for one request, with the default window. */
const MAX_SAVED = { sends: 12, testCalls: 12, logins: 6 };
const RUNS = { ...SEEDED, numRuns: Number(process.env.RUNS ?? 150) };

/** Unlike `fc.nat`, which favours small numbers and the bounds, this draws evenly. */
const upTo = (most) => fc.noBias(fc.nat(most));

const PLAIN = {
  seed: fc.nat(),
  cancelsOld: fc.boolean(),
  callTime: fc.constantFrom(10, 40, 120),
  isShared: fc.boolean(),
};
const SLOW = {
  spread: fc.constantFrom(1, 3),
  loginTime: fc.constantFrom(10, 400, 1000),
  tokenLag: fc.constantFrom(0, 300, 800),
};
const LIMITED = {
  rateLimit: fc.constantFrom(undefined, '50/s', '30/s,200/10s'),
  perSecond: fc.constantFrom(undefined, 25),
};
const vendors = fc.record(PLAIN);
/** Limits that the traffic fits in, though a crowd has to queue. */
const FITTING = {
  rateLimit: fc.constantFrom(undefined, '30/s', '50/s,1000/min'),
  connections: fc.constantFrom(20, 256),
};
const anyVendors = fc.record({ ...PLAIN, ...SLOW, ...LIMITED });

/** Faults that overlap at random within `span`, and traffic from one request in five seconds to crowds at once. */
const spell = (span, kinds = ORDINARY, faults = FAULTS) =>
  fc.record({
    faults: fc.array(
      fc.record({
        at: fc.nat(span),
        revokes: fc.boolean(),
        length: fc.oneof(upTo(span), fc.constant(span)),
        kind: fc.constantFrom(...faults),
      }),
      { maxLength: 5 },
    ),
    firstAt: fc.nat(span),
    gap: fc.constantFrom(60, 200, 900, 2500, 5000),
    crowd: fc.constantFrom(1, 1, 1, 3, 40),
    kinds: fc.array(fc.constantFrom(...kinds), {
      minLength: 1,
      maxLength: 7,
    }),
  });

/** Lives through the spells, and checks what must hold however long the trouble is. */
async function live(traits, spells, span) {
  const { clock, vendor, health, log, start, call, fail, revoke } = await modelledSidecar(traits);
  vendor.closed.add('closed');
  for (const [path, failure] of Object.entries(BROKEN)) vendor.broken.set(path, failure);
  const requests = [];
  for (const { faults, firstAt, gap, crowd, kinds } of spells) {
    const startedAt = clock.now();
    for (const { at, length, kind, revokes } of faults) {
      if (revokes) clock.after(at, revoke);
      clock.after(at, () => fail(kind, Math.min(length, span - at)));
    }
    const send = (kind) => {
      const request = kind === 'POST' ? start('open', 'POST') : start(kind);
      requests.push(Object.assign(request, { kind, isCalm: faults.length === 0 }));
    };
    for (let at = firstAt, turn = 0; at < span + 1000 && turn < 100; at += gap) {
      for (let left = turn === 0 ? crowd : 1; left > 0; left--) {
        const kind = kinds[turn++ % kinds.length];
        clock.after(at, () => send(kind));
      }
    }
    while (clock.now() < startedAt + span + 3 * WINDOW) {
      await clock.advance(250);
      // The API is not called failing in a calm, nor before trouble could have lasted for a window.
      const isCalm = faults.length === 0 && !traits.perSecond;
      if (isCalm || clock.now() - startedAt < WINDOW) expect(health.state).not.toBe('failing');
    }
    // After the longest gap between renewals, all is well again.
    await clock.advance(span > WINDOW || traits.rateLimit ? 60_000 : 0);
    expect({ status: (await call('open')).status, api: health.state }).toEqual({ status: 200, api: 'ok' });
    await clock.advance(WINDOW);
  }

  const slowestCall = traits.callTime * (traits.spread ?? 1);
  for (const request of requests) {
    if (request.method === 'POST') expect(request.effects).toBeLessThanOrEqual(1);
    for (const [cost, most] of Object.entries(MAX_SAVED)) expect(request).toHaveAtMost(cost, most);
    // A token that comes within a second after the window is still tried, and its refusal is asked about.
    const longest = WINDOW + 1000 + 5 * slowestCall + 2 * (traits.loginTime ?? 0);
    expect(request).toHaveAtMost('took', longest + (traits.rateLimit ? QUEUE_TIMEOUT : 0));
    expect(request).toHaveAtMost('backedOffUntil', (request.windowOpenedAt ?? request.arrivedAt) + WINDOW + 1000);
  }
  const { tokenCalls, apiCalls, testCalls } = vendor;
  const faults = spells.flatMap((each) => each.faults);
  const seconds = (spells.filter((each) => each.faults.length > 0).length * span) / 1000;
  expect(Math.min(...tokenCalls.slice(1).map((at, before) => at - tokenCalls[before]))).toBeGreaterThan(249.9);
  expect(tokenCalls.length).toBeLessThanOrEqual(2 + faults.length + 1.5 * seconds + (traits.tokenLag ? 2 : 0));
  // Beyond the budget, a request may be sent a few times without a back-off.
  expect(apiCalls).toBeLessThanOrEqual(100 + spells.length + requests.length * 6 + testCalls);
  expect(testCalls).toBeLessThanOrEqual(3 * requests.length + 4 * seconds);
  const isAllOpen = faults.length === 0 && requests.every(({ kind }) => kind === 'open');
  if (isAllOpen && !traits.perSecond) expect(testCalls).toBe(0);

  // A refusal of a good token that is over before any test call has met it cannot be told from a closed document.
  const isUnknowable = ({ status, metRefuseAllAt: from, arrivedAt, took }) =>
    status === 401 && from !== undefined && !vendor.refusedTests.some((at) => at >= from && at <= arrivedAt + took);
  const lost = requests.filter((each) => each.kind === 'open' && each.status !== 200 && !isUnknowable(each));
  return { requests, lost, log };
}

const spellOf = (gap, kinds, ...faults) => ({ faults, firstAt: 0, gap, crowd: 1, kinds });

/** Mixes that once cost a document, and are too rare for a short run to draw. */
const RARE_MIXES = [
  // Broken documents drain the budget, and then an outage starts during the call for an open one.
  [
    { seed: 0, cancelsOld: false, callTime: 120, isShared: false },
    [
      spellOf(60, ['broken'], { at: 241, length: 3420, kind: 'connect' }),
      spellOf(60, ['open', 'open', 'open', 'broken', 'open', 'closed'], { at: 2281, length: 416, kind: 'connect' }),
    ],
  ],
  // The last token that is issued dead is still the newest when the window ends.
  [
    { seed: 0, cancelsOld: false, callTime: 10, isShared: true },
    [
      spellOf(
        900,
        ['broken', 'open'],
        { at: 31, length: 4500, kind: 'deadTokens' },
        { at: 0, revokes: true, length: 4500, kind: 503 },
        { at: 911, revokes: true, length: 0, kind: 'connect' },
      ),
    ],
  ],
];

/** Slow logins give tokens that lag, as the window closes. The request once went on renewing for seconds. */
const LATE_RENEWALS = [
  { seed: 1144772376, cancelsOld: false, callTime: 40, isShared: false, spread: 1, loginTime: 1000, tokenLag: 800 },
  [
    { ...spellOf(900, ['open'], { at: 0, revokes: true, length: 20_000, kind: 'connect' }), firstAt: 5700, crowd: 3 },
    {
      ...spellOf(
        5000,
        ['open', 'open', 'resets', 'open'],
        { at: 8071, length: 5829, kind: 'connect' },
        { at: 16_431, length: 20_000, kind: 'refuseAll' },
      ),
      firstAt: 3006,
    },
  ],
];

/** Each 503 once made the sidecar forget that the token worked, so a closed document was sent without end. */
const CLOSED_AMONG_BROKEN = [
  { seed: 0, cancelsOld: false, callTime: 120, isShared: true },
  [spellOf(60, ['unavailable', 'closed', 'unavailable', 'open', 'unavailable'])],
];

test('any mix of faults that is over within 4.5 s costs no open document, also under a rate limit', async () => {
  let misjudged = 0;
  const spells = fc.array(spell(4500), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(fc.record({ ...PLAIN, ...FITTING }), spells, async (traits, spells) => {
    const { requests, lost, log } = await live(traits, spells, 4500);
    // Refusals that begin just as an untried test path is checked make it look closed. That has to be rare.
    if (log.includes('useless path')) return void misjudged++;
    expect(lost).toEqual([]);
    for (const request of requests.filter(({ kind, isCalm }) => kind === 'closed' && isCalm)) {
      expect(request).toMatchObject({ status: 401 });
      if (!traits.rateLimit) expect(request).toHaveAtMost('took', 250 + 7 * traits.callTime);
    }
  });
  await fc.assert(property, { ...RUNS, examples: RARE_MIXES });
  expect(misjudged).toBeLessThanOrEqual(RUNS.numRuns / 1000);
}, 600_000);

test.each([4500, 20_000])(
  'whatever the vendor, trouble of %d ms keeps each request within its bounds, and repeats nothing unsafe',
  async (span) => {
    const spells = fc.array(spell(span, [...ORDINARY, 'unavailable', 'resets']), { minLength: 1, maxLength: 2 });
    const property = fc.asyncProperty(anyVendors, spells, async (traits, spells) => {
      await live(traits, spells, span);
    });
    await fc.assert(property, {
      ...RUNS,
      numRuns: Math.ceil(RUNS.numRuns / 3),
      examples: span > WINDOW ? [LATE_RENEWALS] : [CLOSED_AMONG_BROKEN],
    });
  },
  600_000,
);

test('slow logins and new tokens that lag cost no open document through a revocation', async () => {
  const spells = fc.array(spell(1000, ORDINARY, [503]), { minLength: 1, maxLength: 2 });
  const property = fc.asyncProperty(fc.record({ ...PLAIN, ...SLOW }), spells, async (traits, spells) => {
    const oneEach = spells.map((each) => ({ ...each, faults: each.faults.slice(0, 1) }));
    expect((await live(traits, oneEach, 1000)).lost).toEqual([]);
  });
  await fc.assert(property, RUNS);
}, 600_000);

test("a burst that passes the vendor's limit without LI_RATE_LIMIT passes with it, and earns few 429s more", async () => {
  const cases = [fc.record({ ...PLAIN, spread: SLOW.spread }), fc.integer({ min: 5, max: 50 }), upTo(300)];
  const property = fc.asyncProperty(...cases, async (traits, perSecond, percent) => {
    const { vendor, start, clock } = await modelledSidecar({ ...traits, perSecond, rateLimit: '1000/min' });
    const burst = Array.from({ length: Math.ceil(perSecond * (1 + percent / 100)) }, () => start('open'));
    await clock.advance(QUEUE_TIMEOUT);
    expect(burst.filter(({ status }) => status !== 200)).toEqual([]);
    const inFirstWave = burst.length - perSecond;
    expect(vendor.throttled - inFirstWave).toBeLessThanOrEqual(2 + inFirstWave / 4);
  });
  await fc.assert(property, RUNS);
}, 600_000);

test('trouble that outlasts the window is called failing, however thin the traffic', async () => {
  const kinds = fc.constantFrom('connect', 'reset', 403, 408, 503, 524, 'refuseAll');
  const property = fc.asyncProperty(vendors, kinds, upTo(8000), async (traits, kind, gap) => {
    const { health, fail, traffic, clock } = await modelledSidecar(traits);
    fail(kind, 60_000);
    await traffic(2 * (gap + 100), gap + 100);
    await clock.advance(WINDOW + 1000);
    expect(health.state).toBe('failing');
  });
  await fc.assert(property, RUNS);
});
