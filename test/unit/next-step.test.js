import fc from 'fast-check';
import { History } from '../../src/retry/history.ts';
import { nextBackOff, nextStep } from '../../src/retry/next-step.ts';
import { SEEDED } from '../support/fake-clock.js';

const answered = (status, retryAfter, wasPaced) => ({ kind: 'answered', status, retryAfter, wasPaced });
const [NOT_SENT, RESET, FAILED, REFUSED, NO_TOKEN] = ['not sent', 'reset', 'failed', 'refused', 'no token'].map(
  (kind) => ({ kind }),
);
const STALE = { kind: 'reset', isStale: true };

const ANSWER = { act: 'answer' };
const AWAIT = { act: 'await login', limit: 4850 };
const TEST = { act: 'test call' };
const RENEW = { act: 'renew' };
const LAST_LOGIN = { act: 'last login', limit: 1000 };
const gaveUp = (obstacle) => ({ act: 'answer', gaveUp: obstacle });
const replay = (reason) => ({ act: 'send', reason });
const retry = (reason) => ({ act: 'send', reason, isRetry: true });
const throttled = (count) => ({ past: repeat(count, replay('rate_limited')) });
const delayed = (delay) => ({ ...replay('rate_limited'), delay });
const backOff = (limit, reason = 'unavailable') => ({ act: 'back off', reason, limit });
const repeat = (count, step) => Array(count).fill(step);

/** A fresh GET with all going well around it, except for `facts`. `past` and `just` are its steps; an act alone will do. */
function decide(outcome, { past = [], just = outcome === REFUSED ? ['catch up'] : [], logins, refusal, ...facts }) {
  const history = new History();
  history.steps.push(...[...past, ...just].map((step) => (step.act ? step : { act: step })));
  return nextStep(outcome, {
    history,
    isIdempotent: true,
    canSendAgain: true,
    window: 5000,
    timeLeft: 5000,
    timeLeftInLine: 65_000,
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
const RENEWED = { just: ['catch up', 'renew'] };
const REPLAYED = { past: [replay('unauthorized')] };
const REPLAYS_USED = { past: repeat(4, replay('unauthorized')) };
const FAILING = { state: 'failing', nextIn: 500 };
const verdict = (verdict, more) => ({ refusal: { verdict, ...more } });
const DEAD = verdict('test refused', { isRenewalDue: false });
const BRAND_NEW = { refusal: { hasPreviousToken: true } };
const OTHERS = { retries: 'others are trying' };

test.each([
  ['a success', answered(200), {}, ANSWER],
  ['a 404', answered(404), {}, ANSWER],
  ['a 500', answered(500), {}, ANSWER],
  ['a 505', answered(505), {}, ANSWER],
  ['a time-out or a bad certificate', FAILED, {}, ANSWER],

  ['a 403', answered(403), {}, ANSWER],
  ['a 525, which is a CDN that cannot shake hands', answered(525), {}, ANSWER],

  ['a 502', answered(502), {}, backOff(300)],
  ['a 520', answered(520), {}, backOff(300)],
  ['a 524 to a POST', answered(524), POST, ANSWER],
  ['a 504, for the third time', answered(504), { past: TWO_RETRIES }, backOff(1200)],
  ['a 504, for the fifth time', answered(504), { past: [...TWO_RETRIES, ...TWO_RETRIES] }, backOff(1500)],
  ['a 503 after its back-off', answered(503), BACKED_OFF, retry('unavailable')],
  ['a 503 to a POST', answered(503), POST, ANSWER],
  ['a 503 with a body that was not kept', answered(503), { canSendAgain: false }, ANSWER],
  ['a 503 with retries off', answered(503), OFF, ANSWER],
  ['a 503 with a Retry-After', answered(503, 2000), {}, backOff(2150)],
  ['a 503 with a Retry-After past the window', answered(503, 5000), {}, gaveUp('window')],
  ['a 503 near the end of the window', answered(503), { past: TWO_RETRIES, timeLeft: 700 }, backOff(600)],
  ['a 503 at the end of the window', answered(503), { timeLeft: 100 }, gaveUp('window')],
  ['a 503 without budget', answered(503), { retries: 'spent' }, gaveUp('budget')],
  ['a 503 while others use the budget', answered(503), { ...BACKED_OFF, retries: 'all in use' }, backOff(600)],
  ['the same at the end', answered(503), { ...BACKED_OFF, retries: 'all in use', timeLeft: 90 }, gaveUp('window')],
  ['a 503 in lasting trouble', answered(503), { isHopeless: true }, gaveUp('lasting')],
  ["a 503, when another's retry has just failed", answered(503), { ...BACKED_OFF, ...OTHERS }, backOff(600)],
  ['the same at the end', answered(503), { ...BACKED_OFF, ...OTHERS, timeLeft: 90 }, retry('unavailable')],
  ['the same in lasting trouble', answered(503), { ...BACKED_OFF, ...OTHERS, isHopeless: true }, gaveUp('lasting')],
  [
    'the same while it takes up a connection',
    answered(503),
    { ...BACKED_OFF, ...OTHERS, blocksConnection: true },
    retry('unavailable'),
  ],

  ['no connection, for a POST', NOT_SENT, POST, backOff(300, 'connect')],
  ['a reset', RESET, {}, backOff(300, 'reset')],
  ['a reset of a POST', RESET, POST, ANSWER],
  ['a stale connection, also with retries off', STALE, OFF, replay('stale_connection')],
  ['a stale connection for a POST', STALE, POST, ANSWER],
  ['a second stale connection', STALE, { past: [replay('stale_connection')] }, backOff(300, 'reset')],
  ['a 408', answered(408), OFF, replay('stale_connection')],
  ['a 408 to a POST', answered(408), POST, ANSWER],
  ['a second 408', answered(408), { past: [replay('stale_connection')] }, backOff(300, 'reset')],
  ['a 408 with a Retry-After', answered(408, 2000), {}, backOff(2150, 'reset')],
  ['a 408 with a Retry-After past the window', answered(408, 30_000), {}, gaveUp('window')],

  ['a 429 without Retry-After', answered(429), {}, ANSWER],
  ['a 429 with one that fits', answered(429, 1000), {}, backOff(1150, 'throttled')],
  ['the same to a POST', answered(429, 1000), POST, backOff(1150, 'throttled')],
  ['a 429 to a POST under a rate limit', answered(429, undefined, true), POST, replay('rate_limited')],
  ['a second one', answered(429, undefined, true), throttled(1), delayed(1000)],
  ['a second one that names its wait', answered(429, 7000, true), throttled(1), delayed(7000)],
  ['a sixth one', answered(429, undefined, true), throttled(5), delayed(16_000)],
  [
    'the same with little time left',
    answered(429, undefined, true),
    { ...throttled(5), timeLeftInLine: 8000 },
    delayed(6000),
  ],
  ['a seventh one', answered(429, 0, true), throttled(6), gaveUp('budget')],

  ['no token yet', NO_TOKEN, {}, { act: 'fetch token' }],
  ['a token that has come', NO_TOKEN, { ...FETCHED, hasNewerToken: true }, { act: 'send' }],
  ['no token, and a login soon', NO_TOKEN, { logins: FAILING }, AWAIT],
  ['no token, and a login past the window', NO_TOKEN, { logins: FAILING, timeLeft: 400 }, gaveUp('window')],
  ['the same if it may come early', NO_TOKEN, { logins: { ...FAILING, mayHasten: true }, timeLeft: 100 }, LAST_LOGIN],
  ['no token for long', NO_TOKEN, { logins: { ...FAILING, failingFor: 5001 } }, gaveUp('lasting')],
  ['no token with retries off', NO_TOKEN, { ...OFF, ...FETCHED, logins: FAILING }, ANSWER],
  ['rejected credentials', NO_TOKEN, { ...FETCHED, logins: { state: 'rejected', nextIn: 500 } }, ANSWER],

  ['a refusal', REFUSED, { just: [], hasNewerToken: true }, { act: 'catch up', limit: 500 }],
  ['a refusal, and no newer token', REFUSED, POST, RENEW],
  ['a refusal after useless renewals', REFUSED, verdict('test showed nothing', { isRenewalDue: false }), ANSWER],
  [
    'the same while logins fail',
    REFUSED,
    { ...verdict('test showed nothing', { isRenewalDue: false }), logins: FAILING },
    ANSWER,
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
  ['the same, after the renewal', REFUSED, { ...RENEWED, canSendAgain: false, hasNewerToken: true }, ANSWER],
  ['the same, after a renewal that failed', REFUSED, { ...RENEWED, canSendAgain: false, logins: FAILING }, ANSWER],
  ['a refusal, and no new token yet', REFUSED, { ...RENEWED, logins: FAILING }, AWAIT],
  ['the same with retries off', REFUSED, { ...OFF, ...RENEWED, logins: FAILING }, ANSWER],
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
    ANSWER,
  ],

  ['a refusal that proves nothing', REFUSED, verdict('test needed', { hasPreviousToken: true }), TEST],
  ['a test call that is served', REFUSED, verdict('served before and after', { hasPreviousToken: true }), ANSWER],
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
  ['the same with rejected credentials', REFUSED, { ...DEAD, logins: { state: 'rejected' } }, ANSWER],
  ['the same with retries off', REFUSED, { ...OFF, ...DEAD }, ANSWER],
  ['the same when it has lasted', REFUSED, { ...DEAD, isHopeless: true }, gaveUp('lasting')],
  ['the same as the window closes', REFUSED, { ...DEAD, timeLeft: 90 }, LAST_LOGIN],
  ['the same after its last login', REFUSED, { ...DEAD, past: ['last login'], timeLeft: 50 }, gaveUp('window')],

  ['the eleventh send', answered(503), { past: repeat(9, retry()), ...BACKED_OFF }, retry('unavailable')],
  [
    'a twelfth, which is kept for an answer that had to wait for memory',
    answered(503),
    { past: repeat(10, retry()), ...BACKED_OFF },
    gaveUp('budget'),
  ],
  [
    'the same with a longer window',
    answered(503),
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
