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
const NEWER_TOKEN_WAIT = 500;
/** A token or a permit that was asked for inside the window may still be used for this long after it. */
export const GRACE_PERIOD = 1000;
const isInGracePeriod = ({ timeLeft }: RetryContext): boolean => timeLeft > -GRACE_PERIOD;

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
  logins: { state: 'fine' | 'failing' | 'rejected'; failingFor: number; nextIn: number; mayRenewNow: boolean };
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
export function nextStep(outcome: Outcome, context: RetryContext): NextStep {
  const last = context.history.steps.at(-1);
  const step = last?.act === 'back off' ? afterBackOff(last.reason, context) : afterOutcome(outcome, context);
  // Every step passes here, so no rule below can call the vendor in a loop.
  const bound = BOUNDS.find(({ acts }) => acts.some((act) => act === step.act));
  const scale = Math.max(1, context.window / DEFAULT_WINDOW);
  return bound && context.history.count(...bound.acts) >= bound.max * scale ? giveUp('budget') : step;
}

function afterOutcome(outcome: Outcome, context: RetryContext): NextStep {
  if (outcome.kind === 'no token') return withoutToken(context);
  if (outcome.kind === 'not sent') return retry('connect', context);
  if (context.refusal) return afterUnauthorized(context.refusal, context);

  const { status, retryAfter, limit } = outcome.kind === 'responded' ? outcome : {};
  if (status === 429 && limit !== 'off') return afterThrottle(retryAfter, context);
  if (status === 429 && retryAfter !== undefined) return retry('throttled', context, retryAfter);
  // From here on, the request may have had an effect.
  if (!context.isIdempotent) return RESPOND;
  if (metStaleConnection(outcome) && !context.history.sendsFor('stale_connection'))
    return replay('stale_connection', context);
  if (!isTransient(outcome)) return RESPOND;
  return retry(outcome.kind === 'reset' || status === 408 ? 'reset' : 'unavailable', context, retryAfter);
}

/**
 * The rule for a 401, which may mean a dead token or a document outside the subscription. The request has had no
 * effect, so its method does not matter. The verdict comes from `TokenValidity.verdictOn`. Usually step 1 finds no
 * newer token, step 5 renews, and step 1 then sends the request again.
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
function afterUnauthorized({ verdict, hasPreviousToken, isRenewalDue }: Refusal, context: RetryContext): NextStep {
  const { history, logins } = context;

  // Step 1. Also with a newer token in hand, a login in flight may be about to cancel that.
  if (!history.hasJustDone('await newer token')) return { act: 'await newer token', limit: NEWER_TOKEN_WAIT };
  if (context.hasNewerToken) return replay('unauthorized', context);

  // Step 3. Step 2 is the verdict 'test skipped', which falls through to steps 4 and 5.
  if (verdict === 'served before and after' || verdict === 'served just before') return RESPOND;
  if (verdict === 'served only after') return replay('unauthorized', context);
  if (verdict === 'test needed') return { act: 'test call' };

  // Step 4, once between two back-offs. It is not worth a back-off of its own, which would take a try from the newer token.
  const mayTryPrevious = context.window > 0 && history.sendsFor('previous_token') <= history.count('back off');
  if (hasPreviousToken && mayTryPrevious && maySendAtOnce(context)) return replay('previous_token', context);

  // Step 5. A test call that met an outage is worth another try first.
  const again = retry('refused', context);
  if (verdict === 'test met an outage' && again.act === 'back off') return again;
  const isDead = verdict === 'test refused';
  const isFirstRefusal = !history.sendsFor('unauthorized');
  if ((isFirstRefusal || (isDead && isInGracePeriod(context))) && isRenewalDue && !history.hasJustDone('renew')) {
    // The first renewal may take as long as a login does, also with retries off.
    return { act: 'renew', limit: isFirstRefusal ? undefined : Math.max(context.timeLeft, GRACE_PERIOD) };
  }
  if (context.window === 0 || !context.canSendAgain || logins.state === 'rejected') return RESPOND;
  if (logins.state === 'failing' && (isDead || isRenewalDue)) return awaitLogin(context);
  if (!isDead) return RESPOND;
  return again.act === 'respond' && again.gaveUp === 'window' ? lastLogin(context) : again;
}

/** Whether a refusal that is not tried again was about a token that cannot be replaced, and not about the request. */
export function lacksToken({ refusal, logins, hasNewerToken }: RetryContext): boolean {
  const blamesToken = refusal?.verdict === 'test refused' || refusal?.verdict === 'not served lately';
  return blamesToken && logins.state !== 'fine' && !hasNewerToken;
}

/** The first 429 has paused the route, and the request waits for that in the queue. A further one delays this request alone. */
function afterThrottle(retryAfter: number | undefined, context: RetryContext): NextStep {
  const earlier = context.history.sendsFor('rate_limited');
  if (!context.canSendAgain) return RESPOND;
  if (earlier > THROTTLED.times) return giveUp('budget');
  if (earlier === 0) return { act: 'send', reason: 'rate_limited' };
  // A delay that nobody asked for is shortened to fit, so that it does not cost the request its last try.
  const fits = Math.max(0.75 * context.timeLeftInQueue, THROTTLED.firstDelay);
  // Also after a short Retry-After: a token bucket names one each time, and the tries would be spent in seconds.
  const delay = Math.max(retryAfter ?? 0, Math.min(THROTTLED.firstDelay * 2 ** (earlier - 1), fits));
  return { act: 'send', reason: 'rate_limited', delay };
}

function maySendAtOnce({ history, canSendAgain }: RetryContext): boolean {
  const atOnce = history.steps.filter(({ act, isRetry }) => act === 'send' && !isRetry).length;
  return canSendAgain && atOnce - history.sendsFor('rate_limited') < SENDS_AT_ONCE;
}

/** Sends at once, also past the window, a few times. After that it is a retry like any other, with the shortest back-off. */
function replay(reason: Reason, context: RetryContext): NextStep {
  if (maySendAtOnce(context)) return { act: 'send', reason };
  return backOff(reason, context.timeLeft > BACK_OFF.shortest - GRACE_PERIOD ? BACK_OFF.shortest : undefined, context);
}

function retry(reason: Reason | undefined, context: RetryContext, retryAfter = 0): NextStep {
  return backOff(
    reason,
    nextBackOff(context.history.count('back off'), retryAfter, context.timeLeft, context.random),
    context,
  );
}

/** Begins a retry, if the retry budget allows one. `limit` is undefined when no back-off fits in the window. */
function backOff(reason: Reason | undefined, limit: number | undefined, context: RetryContext): NextStep {
  if (context.window === 0 || !context.canSendAgain) return RESPOND;
  if (context.isLastingOutage) return giveUp('lasting');
  if (context.retries === 'spent') return giveUp('budget');
  return limit === undefined ? giveUp('window') : { act: 'back off', reason, limit };
}

function afterBackOff(reason: Reason | undefined, context: RetryContext): NextStep {
  const send: NextStep = { act: 'send', reason, isRetry: true };
  if (context.retries === 'free') return send;
  // The retries of others tell what this one would. So it backs off again, unless they may need its connection.
  const again = retry(reason, context);
  if (again.act === 'back off') return context.blocksConnection ? send : again;
  return context.retries === 'others are trying' && !context.isLastingOutage ? send : again;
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

function withoutToken(context: RetryContext): NextStep {
  if (context.hasNewerToken) return { act: 'send' };
  if (context.logins.state === 'failing' && context.window > 0) return awaitLogin(context);
  return context.history.hasJustDone('fetch token') ? RESPOND : { act: 'fetch token' };
}

/** Logins are failing. */
function awaitLogin(context: RetryContext): NextStep {
  const { logins, timeLeft } = context;
  if (logins.failingFor > context.window) return giveUp('lasting');
  if (logins.nextIn >= timeLeft && !logins.mayRenewNow) return giveUp('window');
  return timeLeft > LAST_MOMENT ? { act: 'await login', limit: timeLeft - LAST_MOMENT } : lastLogin(context);
}

function lastLogin(context: RetryContext): NextStep {
  if (context.history.count('last login') || !isInGracePeriod(context)) return giveUp('window');
  return { act: 'last login', limit: GRACE_PERIOD };
}
