import type { Token } from './token.ts';

/** The timing rules of a token's life, as pure functions. `random` is a number from 0 up to 1. */

/** Whatever happens, a token manager's calls start at least this far apart. */
export const MIN_GAP = 250;
/** A back-off up to this long may be cut short for a request that cannot wait. */
export const SHORT_BACKOFF = 2000;

const EXPIRY_MARGIN = 5000;
const OUTAGE_BACKOFF = { first: 500, longest: 30_000 };
const REJECTED_BACKOFF = { first: 30_000, longest: 300_000 };
const BACKOFF_JITTER = 1.25;
const BRISK = 1000;
const LAST_TRY_MARGIN = 500;
const WINDOW_MARGIN = 150;

type Life = Pick<Token, 'askedAt' | 'lifetime'>;

/** The margin leaves a request the time to reach the API. */
export function usableUntil({ askedAt, lifetime }: Life): number {
  return askedAt + lifetime - Math.min(EXPIRY_MARGIN, lifetime / 10);
}

/** `callTime` is how long the last call took: the next must be able to end while this token is usable. */
export function renewalTime(token: Life, refreshAt: number, callTime: number, random: number): number {
  const planned = token.askedAt + token.lifetime * refreshAt * (1 - random / 5);
  const latest = usableUntil(token) - 1.5 * callTime - MIN_GAP;
  return Math.max(Math.min(planned, latest), token.askedAt + 2 * MIN_GAP);
}

interface Setback {
  rejected: boolean;
  /** Failures of this kind in a row, this one included. */
  streak: number;
  retryAfter?: number | undefined;
  /** How much longer the token in hand is usable. */
  timeLeft: number;
  /** How long the call that failed took. */
  callTime: number;
  /** How long ago the first of these failures began. */
  failingFor: number;
  /** LI_RETRY_TIMEOUT */
  window: number;
}

export function retryDelay(setback: Setback, random: number): number {
  const { rejected, streak, retryAfter = 0, timeLeft, callTime, failingFor, window } = setback;
  const { first, longest } = rejected ? REJECTED_BACKOFF : OUTAGE_BACKOFF;
  let grown = Math.min(first * 2 ** (streak - 1), longest / BACKOFF_JITTER);
  // Tries come often while requests may be waiting for one. Those extra tries must not put the later ones off.
  if (!rejected && window > 0)
    grown = Math.min(grown, failingFor < window - first ? BRISK : Math.max(BRISK, failingFor));
  let delay = grown * (1 + random * (BACKOFF_JITTER - 1));
  const tryBefore = (end: number): void => {
    const latest = end - 1.5 * callTime;
    // A try that comes a little sooner would leave no room for one at the end, so it waits for the end.
    if (latest >= MIN_GAP && delay > latest - 2 * MIN_GAP) delay = latest;
  };
  // Do not sleep through the token's last moments: trouble that ends before them should cost no request.
  if (rejected) tryBefore(timeLeft - LAST_TRY_MARGIN);
  else if (timeLeft > 0) delay = Math.min(delay, Math.max(first, timeLeft / 2));
  // Nor through the end of the window in which requests wait for a token.
  if (!rejected) tryBefore(window - failingFor - WINDOW_MARGIN);
  return Math.max(delay, retryAfter);
}
