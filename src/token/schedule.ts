import type { Token } from './token.ts';

/** The timing rules of a token's life, as pure functions. `random` is a number from 0 up to 1. */

/** Whatever happens, a keeper's calls start at least this far apart. */
export const SHORTEST_GAP = 250;
/** After a 401 that a new token did not cure, no renewal is forced for this long. */
export const QUIET_PERIOD = 10_000;

const EXPIRY_MARGIN = 5000;
const OUTAGE_BACKOFF = { first: 500, longest: 30_000 };
const REJECTED_BACKOFF = { first: 30_000, longest: 300_000 };
const BACKOFF_JITTER = 1.25;

type Life = Pick<Token, 'askedAt' | 'lifetime'>;

/** The margin leaves a request the time to reach the API. */
export function usableUntil({ askedAt, lifetime }: Life): number {
  return askedAt + lifetime - Math.min(EXPIRY_MARGIN, lifetime / 10);
}

/** `callTime` is how long the last call took: the next must be able to end while this token is usable. */
export function renewalTime(token: Life, refreshAt: number, callTime: number, random: number): number {
  const planned = token.askedAt + token.lifetime * refreshAt * (1 - random / 5);
  const latest = usableUntil(token) - 1.5 * callTime - SHORTEST_GAP;
  return Math.max(Math.min(planned, latest), token.askedAt + 2 * SHORTEST_GAP);
}

interface Setback {
  rejected: boolean;
  /** Failures of this kind in a row, this one included. */
  streak: number;
  retryAfter?: number | undefined;
  /** How much longer the token in hand is usable. */
  timeLeft: number;
}

export function retryDelay({ rejected, streak, retryAfter = 0, timeLeft }: Setback, random: number): number {
  const { first, longest } = rejected ? REJECTED_BACKOFF : OUTAGE_BACKOFF;
  let delay = Math.min(first * 2 ** (streak - 1), longest / BACKOFF_JITTER) * (1 + random * (BACKOFF_JITTER - 1));
  // Do not sleep through the token's last moments: an outage that ends before them should cost no request.
  if (!rejected && timeLeft > 0) delay = Math.min(delay, Math.max(first, timeLeft / 2));
  return Math.max(delay, retryAfter);
}
