import { EventEmitter } from 'node:events';
import type { Clock } from '../util/clock.ts';
import { AdaptivePacer, Pacer } from './pacer.ts';
import { type Ahead, NONE_AHEAD, type PermitRequest, type QueueEntry } from './permit-request.ts';
import { NOTABLE_WAIT, type Quota, type RateLimiter, type RateLimiterEvents } from './rate-limiter.ts';
import { RoutePause } from './route-pause.ts';
import { backgroundGap, kindOf, type Rate, SlidingWindowLimiter } from './sliding-window.ts';

/** A call so counts for a little longer than the period, which keeps one that travels slowly from passing the limit. */
const TRAVEL_TIME = { longest: 250, shareOfPeriod: 1 / 20 };

export interface LimiterOptions {
  rates: Rate[];
  queueTimeout: number;
  clock: Clock;
}

/** The rate limit of one replica: its own count of calls, its pace for background calls, and the pauses that the API has asked for. */
export class LocalRateLimiter extends EventEmitter<RateLimiterEvents> implements RateLimiter {
  readonly travelTime: number;
  readonly pollInterval: number = Number.POSITIVE_INFINITY;

  readonly #options: LimiterOptions;
  readonly #window: SlidingWindowLimiter;
  readonly #pacer: Pacer;
  /** The same pacer, if the limit is `auto`. */
  readonly #adaptive: AdaptivePacer | undefined;
  readonly #routes = new Map<string, RoutePause>();

  constructor(options: LimiterOptions) {
    super();
    const { rates, clock } = options;
    this.#options = options;
    this.#window = new SlidingWindowLimiter(rates, clock);
    this.#adaptive = kindOf(rates) === 'auto' ? new AdaptivePacer(clock) : undefined;
    this.#pacer = this.#adaptive ?? new Pacer(backgroundGap(rates), clock);
    this.travelTime = Math.min(TRAVEL_TIME.longest, ...rates.map(({ window }) => window * TRAVEL_TIME.shareOfPeriod));
  }

  get quotas(): Quota[] {
    return this.#options.rates.map((rate) => ({ ...rate, used: this.#window.used(rate), usedByOthers: 0 }));
  }

  get pauses(): { route: string; until: number }[] {
    return [...this.#routes].map(([route, { until }]) => ({ route, until }));
  }

  get adaptivePace(): number | undefined {
    return this.#adaptive && 1000 / this.#adaptive.gap;
  }

  start(): void {}

  stop(): void {}

  routeWait(route: string): number {
    return this.#route(route).wait;
  }

  waitFor({ priority, route }: PermitRequest, ahead: Ahead): number {
    const pause = this.routeWait(route);
    const forSlot = this.#window.waitFor(priority, ahead, pause);
    return priority === 'normal' ? forSlot : Math.max(forSlot, this.#pacer.waitFor(ahead.background, pause));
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
    this.#window.take();
    if (request.priority === 'background') this.#pacer.take();
    this.#route(request.route).sent();
  }

  settle(entry: QueueEntry): void {
    entry.seenAt = this.#window.settle();
  }

  release({ seenAt }: QueueEntry): void {
    this.#window.release(seenAt);
  }

  served({ route, priority }: PermitRequest): void {
    if (priority === 'background') this.#adaptive?.served();
    this.#route(route).served();
  }

  /**
   * Only a request's first 429 pauses its route, or one URL that always gets it would hold up all the others. A further
   * one still slows the route for those who wait, if another request has had a 429 since.
   */
  throttled(request: PermitRequest, retryAfter: number | undefined, areOthersWaiting: boolean): void {
    const { route, sender, wasThrottled } = request;
    const pause = this.#route(route);
    const isSameSender = pause.lastThrottled === sender;
    pause.lastThrottled = sender;
    if (wasThrottled && (isSameSender || !areOthersWaiting)) return;
    // A request then meets a few pauses without Retry-After before its time is up.
    const longest = Math.max(this.#options.queueTimeout / 4, 1000);
    const duration = wasThrottled ? 0 : (retryAfter ?? Math.min(pause.nextDefault(), longest));
    if (!wasThrottled) this.#adaptive?.cut(duration);
    this.pauseRoute(route, duration);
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
