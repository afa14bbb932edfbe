import type { EventEmitter } from 'node:events';
import type { Ahead, PermitRequest, QueueEntry } from './permit-request.ts';
import type { Rate } from './sliding-window.ts';

/** A shorter wait or pause may be no more than the time that Redis takes to reply. */
export const NOTABLE_WAIT = 100;

/** One limit, and the calls that count against it now. `used` includes `usedByOthers`, which is up to a second old. */
export interface Quota extends Rate {
  used: number;
  usedByOthers: number;
}

export interface RateLimiterEvents {
  /** A route's pause has begun, or has become longer. */
  pause: [route: string, duration: number];
  /** An entry behind the first will have to wait at least this long. */
  estimate: [entry: QueueEntry, wait: number];
}

/**
 * All that LI_RATE_LIMIT has to say about a call, for one replica alone or for all that share a Redis. It keeps nobody
 * waiting: the queue asks it. An entry is added, reserved for, and taken, and then settled or released.
 */
export interface RateLimiter extends EventEmitter<RateLimiterEvents> {
  readonly quotas: Quota[];
  /** The last pause of each route that has had a call. */
  readonly pauses: { route: string; until: number }[];
  /** With `auto`, the background calls a second that it allows now. */
  readonly adaptivePace: number | undefined;
  /** A call is taken to have reached the API this long after it was written, or when its response comes. */
  readonly travelTime: number;
  /** A wait may turn out shorter than was told, so the queue asks again at least this often. */
  readonly pollInterval: number;

  start(): void;
  stop(): void;

  /** How long a pause, or the slow start after one, holds up the next call on this route. */
  routeWait(route: string): number;
  /** The least that a request has to wait, by what this replica knows. */
  waitFor(request: PermitRequest, ahead: Ahead): number;
  /** Whether a request with nobody ahead may be taken without `reserve`. */
  isFreeFor(request: PermitRequest): boolean;

  /** The entry has begun to wait. */
  add(entry: QueueEntry): void;
  /** The wait of the first in the queue. With 0, it may be taken. */
  reserve(entry: QueueEntry): number | Promise<number>;
  /** The entry no longer waits, or will not use what was reserved for it. */
  remove(entry: QueueEntry): void;
  take(entry: QueueEntry): void;
  /** The API has seen the call by now. */
  settle(entry: QueueEntry): void;
  /** The call does not count: it was not sent, or the API turned it away with 429. */
  release(entry: QueueEntry): void;

  served(request: PermitRequest): void;
  throttled(request: PermitRequest, retryAfter: number | undefined, areOthersWaiting: boolean): void;
}
