import { EventEmitter } from 'node:events';
import type { Clock } from '../util/clock.ts';
import { type Ahead, NONE_AHEAD, type PermitRequest, type QueueEntry } from './permit-request.ts';
import { NOTABLE_WAIT, type Quota, type RateLimiter, type RateLimiterEvents } from './rate-limiter.ts';
import { RoutePause } from './route-pause.ts';
import { type Rate, SlidingWindowLimiter } from './sliding-window.ts';

const TRAVEL_TIME = { longest: 250, shareOfPeriod: 1 / 20 };

export interface LimiterOptions {
  rates: Rate[];
  queueTimeout: number;
  clock: Clock;
}

/** The rate limit of one replica: its own count of calls, and the pauses that the API has asked for. */
export class LocalRateLimiter extends EventEmitter<RateLimiterEvents> implements RateLimiter {
  readonly travelTime: number;
  readonly pollInterval: number = Number.POSITIVE_INFINITY;

  readonly #options: LimiterOptions;
  readonly #window: SlidingWindowLimiter;
  readonly #routes = new Map<string, RoutePause>();

  constructor(options: LimiterOptions) {
    super();
    const { rates, clock } = options;
    this.#options = options;
    this.#window = new SlidingWindowLimiter(rates, clock);
    this.travelTime = Math.min(TRAVEL_TIME.longest, ...rates.map(({ window }) => window * TRAVEL_TIME.shareOfPeriod));
  }

  get quotas(): Quota[] {
    return this.#options.rates.map((rate) => ({ ...rate, used: this.#window.used(rate), usedByOthers: 0 }));
  }

  get pauses(): { route: string; until: number }[] {
    return [...this.#routes].map(([route, { until }]) => ({ route, until }));
  }

  start(): void {}

  stop(): void {}

  routeWait(route: string): number {
    return this.#route(route).wait;
  }

  waitFor({ priority, route }: PermitRequest, ahead: Ahead): number {
    return this.#window.waitFor(priority, ahead, this.routeWait(route));
  }

  isFreeFor(request: PermitRequest): boolean {
    return this.waitFor(request, NONE_AHEAD) === 0;
  }

  add(_entry: QueueEntry): void {}

  reserve({ request }: QueueEntry): number | Promise<number> {
    return this.waitFor(request, NONE_AHEAD);
  }

  remove(_entry: QueueEntry): void {}

  take({ request }: QueueEntry): void {
    this.#window.take(request.priority);
    this.#route(request.route).sent();
  }

  settle(_entry: QueueEntry): void {
    this.#window.settle();
  }

  release(_entry: QueueEntry): void {
    this.#window.giveBack();
  }

  served({ route }: PermitRequest): void {
    this.#route(route).served();
  }

  /**
   * Only a request's first 429 pauses its route, or one URL that always gets it would hold up all the others. A further
   * one still shows that the pace is too high, if it comes while others on the route are waiting.
   */
  throttled({ route, wasThrottled }: PermitRequest, retryAfter: number | undefined, areOthersWaiting: boolean): void {
    if (wasThrottled && !areOthersWaiting) return;
    const pause = this.#route(route);
    // A request then meets a few pauses without Retry-After before its time is up.
    const longest = Math.max(this.#options.queueTimeout / 4, 1000);
    this.pauseRoute(route, wasThrottled ? 0 : (retryAfter ?? Math.min(pause.nextDefault(), longest)));
    pause.discount();
  }

  /** The API has asked this replica for a pause. */
  protected pauseRoute(route: string, duration: number): void {
    this.extendPause(route, duration);
  }

  protected extendPause(route: string, duration: number): void {
    // Each 429 of a burst adds a moment. Only more than that is worth a new look at all who wait.
    if (this.#route(route).extend(duration) >= NOTABLE_WAIT) this.emit('pause', route, duration);
  }

  protected pausedFor(route: string): number {
    return Math.max(0, this.#route(route).until - this.#options.clock.now());
  }

  #route(route: string): RoutePause {
    const pause = this.#routes.get(route) ?? new RoutePause(this.#options.clock);
    this.#routes.set(route, pause);
    return pause;
  }
}
