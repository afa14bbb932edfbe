import fc from 'fast-check';
import { RetryHistory } from '../../src/retry/history.ts';
import { nextBackOff, nextStep } from '../../src/retry/next-step.ts';
import { SEEDED } from '../support/fake-clock.js';

const responded = (status, retryAfter, hasLimit) => ({
  kind: 'responded',
  status,
  retryAfter,
  limit: hasLimit ? 'fixed' : 'off',
  isRetryable: [408, 502, 503, 504, 520].includes(status),
});
const [NOT_SENT, RESET, FAILED, REFUSED, NO_TOKEN] = ['not sent', 'reset', 'failed', 'refused', 'no token'].map(
  (kind) => ({ kind }),
);
const STALE = { kind: 'reset', isStale: true };

const RESPOND = { act: 'respond' };
const AWAIT = { act: 'await login', limit: 4850 };
const TEST = { act: 'test call' };
const RENEW = { act: 'renew' };
const LAST_LOGIN = { act: 'last login', limit: 1000 };
const gaveUp = (obstacle) => ({ act: 'respond', gaveUp: obstacle });
const replay = (reason) => ({ act: 'send', reason });
const retry = (reason) => ({ act: 'send', reason, isRetry: true });
const throttled = (count) => ({ past: repeat(count, replay('rate_limited')) });
const delayed = (delay) => ({ ...replay('rate_limited'), delay });
const backOff = (limit, reason = 'unavailable') => ({ act: 'back off', reason, limit });
const repeat = (count, step) => Array(count).fill(step);

/** A fresh GET with all going well around it, except for `facts`. `past` and `just` are its steps; an act alone will do. */
function decide(
  outcome,
  { past = [], just = outcome === REFUSED ? ['await newer token'] : [], logins, refusal, ...facts },
) {
  const history = new RetryHistory();
  history.steps.push(...[...past, ...just].map((step) => (step.act ? step : { act: step })));
  return nextStep(outcome, {
    history,
    isIdempotent: true,
    canSendAgain: true,
    window: 5000,
    timeLeft: 5000,
    timeLeftInQueue: 65_000,
    retries: 'free',
    logins: { state: 'fine', nextIn: 1e6, ...logins },
    refusal: outcome === REFUSED ? { verdict: 'test skipped', isRenewalDue: true, ...refusal } : undefined,
    random: 0.5,
    ...facts,
  });
}

const POST = { isIdempotent: false };
const OFF = { window: 0 };
const BACKED_OFF = { just: [backOff(300)] };
const TWO_RETRIES = ['back off', retry(), 'back off', retry()];
const FETCHED = { just: ['fetch token'] };
const RENEWED = { just: ['await newer token', 'renew'] };
const REPLAYED = { past: [replay('unauthorized')] };
const REPLAYS_USED = { past: repeat(4, replay('unauthorized')) };
const FAILING = { state: 'failing', nextIn: 500 };
const verdict = (verdict, more) => ({ refusal: { verdict, ...more } });
const DEAD = verdict('test refused', { isRenewalDue: false });
const BRAND_NEW = { refusal: { hasPreviousToken: true } };
const OTHERS = { retries: 'others are trying' };

test.each([
  ['a success', responded(200), {}, RESPOND],
  ['a 404', responded(404), {}, RESPOND],
  ['a 500', responded(500), {}, RESPOND],
  ['a 505', responded(505), {}, RESPOND],
  ['a time-out or a bad certificate', FAILED, {}, RESPOND],

  ['a 403', responded(403), {}, RESPOND],
  ['a 525, which is a CDN that cannot shake hands', responded(525), {}, RESPOND],

  ['a 502', responded(502), {}, backOff(300)],
  ['a 520', responded(520), {}, backOff(300)],
  ['a 524 to a POST', responded(524), POST, RESPOND],
  ['a 504, for the third time', responded(504), { past: TWO_RETRIES }, backOff(1200)],
  ['a 504, for the fifth time', responded(504), { past: [...TWO_RETRIES, ...TWO_RETRIES] }, backOff(1500)],
  ['a 503 after its back-off', responded(503), BACKED_OFF, retry('unavailable')],
  ['a 503 to a POST', responded(503), POST, RESPOND],
  ['a 503 with a body that was not kept', responded(503), { canSendAgain: false }, RESPOND],
  ['a 503 with retries off', responded(503), OFF, RESPOND],
  ['a 503 with a Retry-After', responded(503, 2000), {}, backOff(2150)],
  ['a 503 with a Retry-After past the window', responded(503, 5000), {}, gaveUp('window')],
  ['a 503 near the end of the window', responded(503), { past: TWO_RETRIES, timeLeft: 700 }, backOff(600)],
  ['a 503 at the end of the window', responded(503), { timeLeft: 100 }, gaveUp('window')],
  ['a 503 without budget', responded(503), { retries: 'spent' }, gaveUp('budget')],
  ['a 503 while others use the budget', responded(503), { ...BACKED_OFF, retries: 'all in use' }, backOff(600)],
  ['the same at the end', responded(503), { ...BACKED_OFF, retries: 'all in use', timeLeft: 90 }, gaveUp('window')],
  ['a 503 in lasting trouble', responded(503), { isLastingOutage: true }, gaveUp('lasting')],
  ["a 503, when another's retry has just failed", responded(503), { ...BACKED_OFF, ...OTHERS }, backOff(600)],
  ['the same at the end', responded(503), { ...BACKED_OFF, ...OTHERS, timeLeft: 90 }, retry('unavailable')],
  [
    'the same in lasting trouble',
    responded(503),
    { ...BACKED_OFF, ...OTHERS, isLastingOutage: true },
    gaveUp('lasting'),
  ],
  [
    'the same while it takes up a connection',
    responded(503),
    { ...BACKED_OFF, ...OTHERS, blocksConnection: true },
    retry('unavailable'),
  ],

  ['no connection, for a POST', NOT_SENT, POST, backOff(300, 'connect')],
  ['a reset', RESET, {}, backOff(300, 'reset')],
  ['a reset of a POST', RESET, POST, RESPOND],
  ['a stale connection, also with retries off', STALE, OFF, replay('stale_connection')],
  ['a stale connection for a POST', STALE, POST, RESPOND],
  ['a second stale connection', STALE, { past: [replay('stale_connection')] }, backOff(300, 'reset')],
  ['a 408', responded(408), OFF, replay('stale_connection')],
  ['a 408 to a POST', responded(408), POST, RESPOND],
  ['a second 408', responded(408), { past: [replay('stale_connection')] }, backOff(300, 'reset')],
  ['a 408 with a Retry-After', responded(408, 2000), {}, backOff(2150, 'reset')],
  ['a 408 with a Retry-After past the window', responded(408, 30_000), {}, gaveUp('window')],

  ['a 429 without Retry-After', responded(429), {}, RESPOND],
  ['a 429 with one that fits', responded(429, 1000), {}, backOff(1150, 'throttled')],
  ['the same to a POST', responded(429, 1000), POST, backOff(1150, 'throttled')],
  ['a 429 to a POST under a rate limit', responded(429, undefined, true), POST, replay('rate_limited')],
  ['a second one', responded(429, undefined, true), throttled(1), delayed(1000)],
  ['a second one that names its wait', responded(429, 7000, true), throttled(1), delayed(7000)],
  ['a sixth one', responded(429, undefined, true), throttled(5), delayed(16_000)],
  [
    'the same with little time left',
    responded(429, undefined, true),
    { ...throttled(5), timeLeftInQueue: 8000 },
    delayed(6000),
  ],
  ['a seventh one', responded(429, 0, true), throttled(6), gaveUp('budget')],

  ['no token yet', NO_TOKEN, {}, { act: 'fetch token' }],
  ['a token that has come', NO_TOKEN, { ...FETCHED, hasNewerToken: true }, { act: 'send' }],
  ['no token, and a login soon', NO_TOKEN, { logins: FAILING }, AWAIT],
  ['no token, and a login past the window', NO_TOKEN, { logins: FAILING, timeLeft: 400 }, gaveUp('window')],
  ['the same if it may come early', NO_TOKEN, { logins: { ...FAILING, mayRenewNow: true }, timeLeft: 100 }, LAST_LOGIN],
  ['no token for long', NO_TOKEN, { logins: { ...FAILING, failingFor: 5001 } }, gaveUp('lasting')],
  ['no token with retries off', NO_TOKEN, { ...OFF, ...FETCHED, logins: FAILING }, RESPOND],
  ['rejected credentials', NO_TOKEN, { ...FETCHED, logins: { state: 'rejected', nextIn: 500 } }, RESPOND],

  ['a refusal', REFUSED, { just: [], hasNewerToken: true }, { act: 'await newer token', limit: 500 }],
  ['a refusal, and no newer token', REFUSED, POST, RENEW],
  ['a refusal after useless renewals', REFUSED, verdict('test showed nothing', { isRenewalDue: false }), RESPOND],
  [
    'the same while logins fail',
    REFUSED,
    { ...verdict('test showed nothing', { isRenewalDue: false }), logins: FAILING },
    RESPOND,
  ],
  ['a new token after the window', REFUSED, { ...POST, hasNewerToken: true, timeLeft: -1 }, replay('unauthorized')],
  ['a fifth new token', REFUSED, { ...REPLAYS_USED, hasNewerToken: true, timeLeft: -1 }, backOff(150, 'unauthorized')],
  ['the same without budget', REFUSED, { ...REPLAYS_USED, hasNewerToken: true, retries: 'spent' }, gaveUp('budget')],
  [
    'the same a second after the window',
    REFUSED,
    { ...REPLAYS_USED, hasNewerToken: true, timeLeft: -1000 },
    gaveUp('window'),
  ],
  [
    'a new token after four retries',
    REFUSED,
    { past: repeat(4, retry()), hasNewerToken: true },
    replay('unauthorized'),
  ],
  ['a refusal of a body that was not kept', REFUSED, { canSendAgain: false }, RENEW],
  ['the same, after the renewal', REFUSED, { ...RENEWED, canSendAgain: false, hasNewerToken: true }, RESPOND],
  ['the same, after a renewal that failed', REFUSED, { ...RENEWED, canSendAgain: false, logins: FAILING }, RESPOND],
  ['a refusal, and no new token yet', REFUSED, { ...RENEWED, logins: FAILING }, AWAIT],
  ['the same with retries off', REFUSED, { ...OFF, ...RENEWED, logins: FAILING }, RESPOND],
  ['a refusal of a brand-new token', REFUSED, BRAND_NEW, replay('previous_token')],
  ['the same with retries off', REFUSED, { ...OFF, ...BRAND_NEW }, RENEW],
  [
    'the same when it would take a back-off',
    REFUSED,
    { past: repeat(4, replay('stale_connection')), ...BRAND_NEW },
    RENEW,
  ],
  ['a refusal of the previous token too', REFUSED, { past: [replay('previous_token')], ...BRAND_NEW }, RENEW],
  [
    'a refusal that a new token did not cure, without a test path',
    REFUSED,
    { ...REPLAYED, ...verdict('test showed nothing') },
    RESPOND,
  ],

  ['a refusal that proves nothing', REFUSED, verdict('test needed', { hasPreviousToken: true }), TEST],
  ['a test call that is served', REFUSED, verdict('served before and after', { hasPreviousToken: true }), RESPOND],
  ['the same with a token that has just come to life', REFUSED, verdict('served only after'), replay('unauthorized')],
  ['a test call that meets an outage', REFUSED, verdict('test met an outage'), backOff(300, 'refused')],
  ['the same with retries off', REFUSED, { ...OFF, ...verdict('test met an outage') }, RENEW],
  ['a test call that is refused', REFUSED, { ...REPLAYED, ...verdict('test refused') }, { act: 'renew', limit: 5000 }],
  [
    'the same past the window',
    REFUSED,
    { ...REPLAYED, ...verdict('test refused'), timeLeft: -1 },
    { act: 'renew', limit: 1000 },
  ],
  [
    'the same a second past it',
    REFUSED,
    { ...REPLAYED, ...verdict('test refused'), timeLeft: -1000 },
    gaveUp('window'),
  ],
  ['the same before a renewal is due', REFUSED, DEAD, backOff(300, 'refused')],
  ['the same after its back-off', REFUSED, { ...DEAD, just: [backOff(300, 'refused')] }, retry('refused')],
  ['the same while logins fail', REFUSED, { ...DEAD, logins: FAILING }, AWAIT],
  ['the same with rejected credentials', REFUSED, { ...DEAD, logins: { state: 'rejected' } }, RESPOND],
  ['the same with retries off', REFUSED, { ...OFF, ...DEAD }, RESPOND],
  ['the same when it has lasted', REFUSED, { ...DEAD, isLastingOutage: true }, gaveUp('lasting')],
  ['the same as the window closes', REFUSED, { ...DEAD, timeLeft: 90 }, LAST_LOGIN],
  ['the same after its last login', REFUSED, { ...DEAD, past: ['last login'], timeLeft: 50 }, gaveUp('window')],

  ['the eleventh send', responded(503), { past: repeat(9, retry()), ...BACKED_OFF }, retry('unavailable')],
  [
    'a twelfth, which is kept for a response that had to wait for memory',
    responded(503),
    { past: repeat(10, retry()), ...BACKED_OFF },
    gaveUp('budget'),
  ],
  [
    'the same with a longer window',
    responded(503),
    { past: repeat(10, retry()), ...BACKED_OFF, window: 10_000 },
    retry('unavailable'),
  ],
  ['a thirteenth test call', REFUSED, { past: repeat(12, 'test call'), ...verdict('test needed') }, gaveUp('budget')],
  ['a seventh login', REFUSED, { past: [...repeat(5, 'renew'), 'fetch token', retry()] }, gaveUp('budget')],
])('%s', (_case, outcome, facts, step) => {
  expect(decide(outcome, facts)).toEqual(step);
});

test('a back-off keeps to Retry-After, ends inside the window, and has jitter', () => {
  const random = fc.double({ min: 0, max: 1, maxExcluded: true, noNaN: true });
  const property = fc.property(fc.nat(30), fc.nat(6000), fc.nat(6000), random, (earlier, retryAfter, left, jitter) => {
    const duration = nextBackOff(earlier, retryAfter, left, jitter);
    if (duration === undefined) expect(left).toBeLessThan(Math.max(retryAfter, 150) + 150);
    if (duration === undefined) return;
    expect(duration).toBeGreaterThanOrEqual(retryAfter);
    expect(duration).toBeLessThan(left);
  });
  fc.assert(property, SEEDED);
  expect([0, 1].map((jitter) => nextBackOff(0, 0, 5000, jitter))).toEqual([225, 375]);
});
