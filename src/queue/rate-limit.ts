import { type Cancel, type Clock, every } from '../util/clock.ts';
import type { Ahead, PermitRequest, QueueEntry } from './permit-request.ts';
import { RoutePause } from './route-pause.ts';
import { type Rate, SlidingWindowLimiter } from './sliding-window.ts';

/** A call is taken to have reached the API this long after it was written, or when its response comes. */
const TRAVEL_TIME = { longest: 250, shareOfPeriod: 1 / 20 };
/** A shorter wait or pause may be no more than the time that Redis takes to answer. */
export const NOTABLE_WAIT = 100;
const REDIS_READ_INTERVAL = 1000;

/** The account's count of calls across all replicas. While it cannot be reached it makes nobody wait. */
export interface SharedLimiter {
  /** Lists the entry in the shared queue, and tells its wait and its route's pause. With `take` and no wait, it has a slot. */
  ask(entry: QueueEntry, take: boolean): Promise<{ wait: number; pause: number }>;
  /** Takes the entry off the list, and gives back its slot if it has one. */
  leave(entry: QueueEntry): void;
  settle(entry: QueueEntry): void;
  pause(route: string, duration: number): void;
  /** The calls that count against each rate. */
  used(): Promise<number[] | undefined>;
}

/** One limit, and the calls that count against it now. `used` includes `usedByOthers`, which is up to a second old. */
export interface Quota extends Rate {
  used: number;
  usedByOthers: number;
}

export interface RateLimitOptions {
  rates: Rate[];
  redis: SharedLimiter | undefined;
  /** A pause without Retry-After stops doubling here. */
  maxDefaultPause: number;
  clock: Clock;
  onPause(route: string, duration: number): void;
}

/**
 * All that LI_RATE_LIMIT has to say about a call: this replica's count, the shared, and the API's pauses. It keeps
 * nobody waiting: the queue asks it. The own count always applies, as it is all there is when Redis is gone or emptied.
 */
export class RateLimit {
  readonly travelTime: number;
  readonly isShared: boolean;

  readonly #options: RateLimitOptions;
  readonly #limiter: SlidingWindowLimiter;
  readonly #pauses = new Map<string, RoutePause>();
  /** Those that the fleet has been told of. */
  readonly #listed = new WeakSet<QueueEntry>();
  #usedByOthers: number[] = [];

  constructor(options: RateLimitOptions) {
    const { rates, redis, clock } = options;
    this.#options = options;
    this.#limiter = new SlidingWindowLimiter(rates, clock);
    this.travelTime = Math.min(TRAVEL_TIME.longest, ...rates.map(({ window }) => window * TRAVEL_TIME.shareOfPeriod));
    this.isShared = redis !== undefined;
  }

  get quotas(): Quota[] {
    return this.#options.rates.map((rate, index) => {
      const usedByOthers = this.#usedByOthers[index] ?? 0;
      return { ...rate, used: this.#limiter.used(rate) + usedByOthers, usedByOthers };
    });
  }

  /** The last pause of each route that has had a call. */
  get pauses(): { route: string; until: number }[] {
    return [...this.#pauses].map(([route, { until }]) => ({ route, until }));
  }

  /** Reads what the other replicas use, ahead of any scrape, so that none has to wait for Redis. */
  followRedis(): Cancel | undefined {
    const { redis, rates, clock } = this.#options;
    const read = async (): Promise<void> => {
      const own = rates.map((rate) => this.#limiter.used(rate));
      const all = (await redis?.used()) ?? [];
      // A call of our own that begins or lapses while Redis is asked must not pass for another replica's.
      const ownAtMost = rates.map((rate, index) => Math.max(this.#limiter.used(rate), own[index] ?? 0));
      this.#usedByOthers = all.map((used, index) => Math.max(0, used - (ownAtMost[index] ?? 0)));
    };
    return redis && every(clock, REDIS_READ_INTERVAL, () => void read());
  }

  /** How long a pause, or the slow start after one, holds up the next call on this route. */
  routeWait(route: string): number {
    return this.#route(route).wait;
  }

  pausedUntil(route: string): number {
    return this.#route(route).until;
  }

  /** The least that the request has to wait, by what this replica knows. */
  waitFor({ priority, route }: PermitRequest, ahead: Ahead): number {
    return this.#limiter.waitFor(priority, ahead, this.routeWait(route));
  }

  /** The same for the fleet. An entry on a paused route stays off the shared list, where it would hold up other routes. */
  async askRedis(entry: QueueEntry, { takeSlot }: { takeSlot: boolean }): Promise<number> {
    const { redis, clock } = this.#options;
    const { route } = entry.request;
    const pausedFor = this.pausedUntil(route) - clock.now();
    if (!redis || pausedFor > 0) return Math.max(0, pausedFor);
    this.#listed.add(entry);
    const { wait, pause } = await redis.ask(entry, takeSlot);
    if (pause > 0) this.#extendPause(route, pause);
    return wait;
  }

  /** The entry no longer waits for the fleet, or will not use the slot that it got there. */
  leaveRedis(entry: QueueEntry): void {
    if (this.#listed.delete(entry)) this.#options.redis?.leave(entry);
  }

  take({ request }: QueueEntry): void {
    this.#limiter.take(request.priority);
    this.#route(request.route).sent();
  }

  settle(entry: QueueEntry): void {
    this.#limiter.settle();
    this.#options.redis?.settle(entry);
  }

  giveBack(entry: QueueEntry): void {
    this.#limiter.giveBack();
    this.leaveRedis(entry);
  }

  served({ route }: PermitRequest): void {
    this.#route(route).served();
  }

  /**
   * Only a request's first 429 pauses its route, or one URL that always gets it would hold up all the others. A further
   * one still shows that the pace is too high, if it comes while others on the route are waiting.
   */
  throttled({ route, wasThrottled }: PermitRequest, retryAfter: number | undefined, areOthersWaiting: boolean): void {
    const { redis, maxDefaultPause } = this.#options;
    if (wasThrottled && !areOthersWaiting) return;
    const pause = this.#route(route);
    const duration = wasThrottled ? 0 : (retryAfter ?? Math.min(pause.nextDefault(), maxDefaultPause));
    if (duration > 0) redis?.pause(route, duration);
    this.#extendPause(route, duration);
    pause.discount();
  }

  #extendPause(route: string, duration: number): void {
    // Each 429 of a burst adds a moment. Only more than that is worth a new look at all who wait.
    if (this.#route(route).extend(duration) >= NOTABLE_WAIT) this.#options.onPause(route, duration);
  }

  #route(route: string): RoutePause {
    const pause = this.#pauses.get(route) ?? new RoutePause(this.#options.clock);
    this.#pauses.set(route, pause);
    return pause;
  }
}
