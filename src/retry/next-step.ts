import type { Act, GiveUpReason, Reason, RetryHistory, Step } from './history.ts';
import { isTransient, metStaleConnection, type Outcome } from './outcome.ts';
import type { RetryState } from './retry-budget.ts';
import type { Verdict } from './token-validity.ts';

/** So many sends after the first may go without a back-off. */
const SENDS_AT_ONCE = 4;
/** The most that one request may cost, besides its first send. A longer window allows more. */
const BOUNDS: { acts: Act[]; max: number }[] = [
  { acts: ['send'], max: 10 },
  { acts: ['test call'], max: 12 },
  { acts: ['fetch token', 'renew', 'last login'], max: 6 },
];
/** Under a rate limit, so many 429s after its first delay a request. Each delay is twice the last. */
const THROTTLED = { times: 5, firstDelay: 1000 };
const DEFAULT_WINDOW = 5000;
/** The wait before a retry. */
const BACK_OFF = { first: 300, longest: 1500, shortest: 150 };
/** A request that waits for a token asks for a last login this long before its window closes. */
const LAST_MOMENT = 150;
/** A request does not wait longer than this for a token that may not be needed. */
const CATCH_UP_TIME = 500;
/** A token or a permit that was asked for inside the window may still be used for this long after it. */
export const OVERTIME = 1000;
const hasOvertimeLeft = ({ timeLeft }: RetryContext): boolean => timeLeft > -OVERTIME;

/** The request and everything around it, at this moment. */
export interface RetryContext {
  history: RetryHistory;
  isIdempotent: boolean;
  /** False once a part of a body that was too large to keep has been sent. */
  canSendAgain: boolean;
  blocksConnection: boolean;
  /** LI_RETRY_TIMEOUT */
  window: number;
  timeLeft: number;
  /** How long it may still wait for a permit. */
  timeLeftInQueue: number;
  retries: RetryState;
  /** For longer than the window, the API has failed or has refused every token: whichever this request met. */
  isLastingOutage: boolean;
  hasNewerToken: boolean;
  logins: { state: 'fine' | 'failing' | 'rejected'; failingFor: number; nextIn: number; mayHasten: boolean };
  refusal?: Refusal;
  /** From 0 up to 1. */
  random: number;
}

type Refusal = { verdict: Verdict; hasPreviousToken: boolean; isRenewalDue: boolean };

/** With `respond`, the app gets the last outcome. */
export type NextStep = Step | { act: 'respond'; gaveUp?: GiveUpReason };

const RESPOND: NextStep = { act: 'respond' };
const giveUp = (giveUpReason: GiveUpReason): NextStep => ({ act: 'respond', gaveUp: giveUpReason });

/** When is a request sent again? This file is the whole answer. It only decides: retry-loop.ts acts, and then asks again. */
export function nextStep(outcome: Outcome, now: RetryContext): NextStep {
  const last = now.history.steps.at(-1);
  const step = last?.act === 'back off' ? afterBackOff(last.reason, now) : afterOutcome(outcome, now);
  // Every step passes here, so no rule below can call the vendor in a loop.
  const bound = BOUNDS.find(({ acts }) => acts.some((act) => act === step.act));
  const scale = Math.max(1, now.window / DEFAULT_WINDOW);
  return bound && now.history.count(...bound.acts) >= bound.max * scale ? giveUp('budget') : step;
}

function afterOutcome(outcome: Outcome, now: RetryContext): NextStep {
  if (outcome.kind === 'no token') return withoutToken(now);
  if (outcome.kind === 'not sent') return retry('connect', now);
  if (now.refusal) return afterRefusal(now.refusal, now);

  const { status, retryAfter, limit } = outcome.kind === 'responded' ? outcome : {};
  if (status === 429 && limit !== 'off') return afterThrottle(retryAfter, now);
  if (status === 429 && retryAfter !== undefined) return retry('throttled', now, retryAfter);
  // From here on, the request may have had an effect.
  if (!now.isIdempotent) return RESPOND;
  if (metStaleConnection(outcome) && !now.history.sendsFor('stale_connection')) return replay('stale_connection', now);
  if (!isTransient(outcome)) return RESPOND;
  return retry(outcome.kind === 'reset' || status === 408 ? 'reset' : 'unavailable', now, retryAfter);
}

/**
 * The rule for a 401, which may mean a dead token or a document outside the subscription. The request has had no
 * effect, so its method does not matter. The verdict comes from `TokenValidity.verdictOn`.
 *
 * 1. If a newer token is in hand or on its way, send the request again with that.
 * 2. Until a renewal has once failed to help, renew without a test call, and so skip step 3. With Redis, or while
 *    logins keep failing, never skip it.
 * 3. If this token was served both before and after the refusal, the refusal is the request's: pass it on. If only
 *    after, send the request again. If that is not known, make a test call. If that gets no permit, a call
 *    that was served just before the refusal will do.
 * 4. If the token is brand new, it may not work yet: try the one before it.
 * 5. Otherwise renew, ever more seldom, and retry until the window closes. Unless a test call has shown that the token
 *    is dead, a request that has been replayed gets no further token.
 */
function afterRefusal({ verdict, hasPreviousToken, isRenewalDue }: Refusal, now: RetryContext): NextStep {
  const { history, logins } = now;

  // Step 1. Also with a newer token in hand, a login in flight may be about to cancel that.
  if (!history.hasJustDone('catch up')) return { act: 'catch up', limit: CATCH_UP_TIME };
  if (now.hasNewerToken) return replay('unauthorized', now);

  // Steps 2 and 3. The verdict 'test skipped' is none of these.
  if (verdict === 'served before and after' || verdict === 'served just before') return RESPOND;
  if (verdict === 'served only after') return replay('unauthorized', now);
  if (verdict === 'test needed') return { act: 'test call' };

  // Step 4, once between two back-offs. It is not worth a back-off of its own, which would take a try from the newer token.
  const mayTryPrevious = now.window > 0 && history.sendsFor('previous_token') <= history.count('back off');
  if (hasPreviousToken && mayTryPrevious && maySendAtOnce(now)) return replay('previous_token', now);

  // Step 5. A test call that met an outage is worth another try first.
  const again = retry('refused', now);
  if (verdict === 'test met an outage' && again.act === 'back off') return again;
  const isDead = verdict === 'test refused';
  const isFirstRefusal = !history.sendsFor('unauthorized');
  if ((isFirstRefusal || (isDead && hasOvertimeLeft(now))) && isRenewalDue && !history.hasJustDone('renew')) {
    // The first renewal may take as long as a login does, also with retries off.
    return { act: 'renew', limit: isFirstRefusal ? undefined : Math.max(now.timeLeft, OVERTIME) };
  }
  if (now.window === 0 || !now.canSendAgain || logins.state === 'rejected') return RESPOND;
  if (logins.state === 'failing' && (isDead || isRenewalDue)) return awaitLogin(now);
  if (!isDead) return RESPOND;
  return again.act === 'respond' && again.gaveUp === 'window' ? lastLogin(now) : again;
}

/** Whether a refusal that is not tried again was about a token that cannot be replaced, and not about the request. */
export function lacksToken({ refusal, logins, hasNewerToken }: RetryContext): boolean {
  const isDead = refusal?.verdict === 'test refused' || refusal?.verdict === 'not served lately';
  return isDead && logins.state !== 'fine' && !hasNewerToken;
}

/** The first 429 has paused the route, and the request waits for that in the queue. A further one delays this request alone. */
function afterThrottle(retryAfter: number | undefined, now: RetryContext): NextStep {
  const earlier = now.history.sendsFor('rate_limited');
  if (!now.canSendAgain) return RESPOND;
  if (earlier > THROTTLED.times) return giveUp('budget');
  if (earlier === 0) return { act: 'send', reason: 'rate_limited' };
  // A delay that nobody asked for is shortened to fit, so that it does not cost the request its last try.
  const fits = Math.max(0.75 * now.timeLeftInQueue, THROTTLED.firstDelay);
  // Also after a short Retry-After: a token bucket names one each time, and the tries would be spent in seconds.
  const delay = Math.max(retryAfter ?? 0, Math.min(THROTTLED.firstDelay * 2 ** (earlier - 1), fits));
  return { act: 'send', reason: 'rate_limited', delay };
}

function maySendAtOnce({ history, canSendAgain }: RetryContext): boolean {
  const atOnce = history.steps.filter(({ act, isRetry }) => act === 'send' && !isRetry).length;
  return canSendAgain && atOnce - history.sendsFor('rate_limited') < SENDS_AT_ONCE;
}

/** Sends at once, also past the window, a few times. After that it is a retry like any other, with the shortest back-off. */
function replay(reason: Reason, now: RetryContext): NextStep {
  if (maySendAtOnce(now)) return { act: 'send', reason };
  return backOff(reason, now.timeLeft > BACK_OFF.shortest - OVERTIME ? BACK_OFF.shortest : undefined, now);
}

function retry(reason: Reason | undefined, now: RetryContext, retryAfter = 0): NextStep {
  return backOff(reason, nextBackOff(now.history.count('back off'), retryAfter, now.timeLeft, now.random), now);
}

/** Begins a retry, if the retry budget allows one. `limit` is undefined when no back-off fits in the window. */
function backOff(reason: Reason | undefined, limit: number | undefined, now: RetryContext): NextStep {
  if (now.window === 0 || !now.canSendAgain) return RESPOND;
  if (now.isLastingOutage) return giveUp('lasting');
  if (now.retries === 'spent') return giveUp('budget');
  return limit === undefined ? giveUp('window') : { act: 'back off', reason, limit };
}

function afterBackOff(reason: Reason | undefined, now: RetryContext): NextStep {
  const send: NextStep = { act: 'send', reason, isRetry: true };
  if (now.retries === 'free') return send;
  // The retries of others tell what this one would. So it backs off again, unless they may need its connection.
  const again = retry(reason, now);
  if (again.act === 'back off') return now.blocksConnection ? send : again;
  return now.retries === 'others are trying' && !now.isLastingOutage ? send : again;
}

/**
 * The back-off before a retry, after `earlier` other back-offs; undefined when none fits in `timeLeft`. The last one is made
 * to end just before the window does, so that trouble which ends inside the window costs no request.
 */
export function nextBackOff(earlier: number, retryAfter: number, timeLeft: number, random: number): number | undefined {
  const longest = timeLeft - 50 - 100 * random;
  if (longest < Math.max(BACK_OFF.shortest, retryAfter)) return undefined;
  const grown = Math.min(BACK_OFF.first * 2 ** earlier, BACK_OFF.longest) * (0.75 + random / 2);
  // Requests that were all told the same Retry-After must not all come back at once.
  const wanted = Math.max(grown, retryAfter + BACK_OFF.first * random);
  return wanted + BACK_OFF.first < longest ? wanted : longest;
}

function withoutToken(now: RetryContext): NextStep {
  if (now.hasNewerToken) return { act: 'send' };
  if (now.logins.state === 'failing' && now.window > 0) return awaitLogin(now);
  return now.history.hasJustDone('fetch token') ? RESPOND : { act: 'fetch token' };
}

/** Logins are failing. */
function awaitLogin(now: RetryContext): NextStep {
  const { logins, timeLeft } = now;
  if (logins.failingFor > now.window) return giveUp('lasting');
  if (logins.nextIn >= timeLeft && !logins.mayHasten) return giveUp('window');
  return timeLeft > LAST_MOMENT ? { act: 'await login', limit: timeLeft - LAST_MOMENT } : lastLogin(now);
}

function lastLogin(now: RetryContext): NextStep {
  if (now.history.count('last login') || !hasOvertimeLeft(now)) return giveUp('window');
  return { act: 'last login', limit: OVERTIME };
}
