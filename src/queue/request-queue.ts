import type { Cancel, Clock } from '../util/clock.ts';
import type { Problem } from '../util/problem.ts';
import type { AdaptiveQueueTimeout } from './adaptive-timeout.ts';
import { Deadlines } from './deadlines.ts';
import { Permit, type PermitOwner } from './permit.ts';
import { NONE_AHEAD, type PermitRequest, type Priority, type QueueEntry } from './permit-request.ts';
import { NOTABLE_WAIT, RateLimit, type SharedLimiter } from './rate-limit.ts';
import { RouteQueues } from './route-queues.ts';
import type { Rate } from './sliding-window.ts';

/** Another replica does not tell when it frees a slot, so Redis is asked again at least this often. */
const MAX_POLL_INTERVAL = 1000;
/** One whose times have all passed is about to be served or refused. If it is not, it is looked at again this often. */
const OVERDUE_REVIEW = 1000;

export interface PendingPermit {
  /** A permit, the reason why there is none, or nothing after `leave`. */
  readonly outcome: Promise<Permit | Problem | undefined>;
  readonly isWaiting: boolean;
  leave(): void;
}

interface Waiter extends QueueEntry {
  end(outcome: Permit | Problem | undefined): void;
  cancelTimer?: Cancel;
}

export interface QueueEvents {
  permit(priority: Priority, sinceArrival: number): void;
  called(priority: Priority): void;
  paused(route: string, duration: number): void;
  appsGaveUp(maxWait: number): void;
}

interface QueueOptions {
  /** How many calls may be under way at once. */
  connections: number;
  rates: Rate[] | undefined;
  redis?: SharedLimiter;
  settings: { queueTimeout: number; upstreamTimeout: number };
  clock: Clock;
  events: QueueEvents;
}

/**
 * The one place where an account's requests and test calls wait. The first in the queue gets its permit when no pause, the
 * rate limit and a free connection all allow it. Whoever cannot get one in time is refused as soon as that is known.
 */
export class RequestQueue {
  readonly rateLimit: RateLimit | undefined;
  /** The last request that had to wait for its permit, which explains a slow app after the queue has emptied. */
  lastWait: { endedAt: number; took: number } | undefined;

  readonly #options: QueueOptions;
  readonly #owner: PermitOwner;
  readonly #deadlines: Deadlines;
  readonly #waiters: Record<Priority, Set<Waiter>> = { normal: new Set(), background: new Set() };
  /** The same waiters in order, but for those whose `notBefore` is still to come. */
  readonly #queues = new RouteQueues<Waiter>();
  /** Those that Redis has to be told of, or asked about again, once the rate limit holds the queue up. */
  readonly #toList = new Set<Waiter>();
  #freeConnections: number;
  #lastId = 0;
  /** The waiter for whom Redis is being asked for a slot. */
  #asking: Waiter | undefined;
  #cancelWakeUp: Cancel | undefined;

  constructor(options: QueueOptions) {
    const { connections, rates, redis, settings, clock, events } = options;
    this.#options = options;
    this.#freeConnections = connections;
    this.#deadlines = new Deadlines(settings.upstreamTimeout, clock);
    // A request then meets a few such pauses before its time is up.
    const maxDefaultPause = Math.max(settings.queueTimeout / 4, 1000);
    const onPause = (route: string, duration: number): void => this.#onPause(route, duration);
    this.rateLimit = rates && new RateLimit({ rates, redis, maxDefaultPause, clock, onPause });
    this.#owner = {
      rateLimit: this.rateLimit,
      clock,
      onSent: ({ request }) => events.called(request.priority),
      onResponse: ({ request }, status, retryAfter) => this.#onResponse(request, status, retryAfter),
      onHangUp: (entry, givenAt) => this.#onHangUp(entry, givenAt),
      onRelease: () => this.#onRelease(),
    };
  }

  get hasFreeConnection(): boolean {
    return this.#freeConnections > 0;
  }

  /** One more permit would leave nobody short: there is no rate limit, and half of the connections would still be free. */
  get hasSpareCapacity(): boolean {
    return !this.rateLimit && this.#freeConnections - 1 >= this.#options.connections / 2;
  }

  /** Normal requests by what they wait for, and background requests. */
  get waiting(): { forConnection: number; forLimit: number; background: number } {
    const { normal, background } = this.#waiters;
    const ready = this.#queues.count((route) => !this.rateLimit?.routeWait(route)).normal;
    const slots = this.rateLimit?.quotas.map(({ count, used }) => Math.max(0, count - used)) ?? [];
    const forConnection = this.hasFreeConnection ? 0 : Math.min(ready, ...slots);
    return { forConnection, forLimit: normal.size - forConnection, background: background.size };
  }

  /** Set while the queue waits less than it may, because apps have been hanging up. */
  shortenedFor(priority: Priority): AdaptiveQueueTimeout['learned'] {
    return this.#deadlines.timeouts[priority].learned;
  }

  /** A permit at once, if nobody is waiting and nothing has to be waited for. Otherwise, `join`. */
  tryAcquire(request: PermitRequest): Permit | undefined {
    const { rateLimit } = this;
    if (this.#queues.size > 0 || !this.hasFreeConnection || request.notBefore !== undefined) return undefined;
    if (rateLimit && (rateLimit.isShared || rateLimit.waitFor(request, NONE_AHEAD) > 0)) return undefined;
    return this.#grant({ request, id: ++this.#lastId, joinedAt: this.#options.clock.now() });
  }

  join(request: PermitRequest): PendingPermit {
    const waiter: Waiter = { request, id: ++this.#lastId, joinedAt: this.#options.clock.now(), end() {} };
    const waiters = this.#waiters[request.priority].add(waiter);
    const outcome: PendingPermit['outcome'] = new Promise((resolve) => {
      waiter.end = resolve;
    });
    this.#review(waiter);
    return {
      outcome,
      get isWaiting() {
        return waiters.has(waiter);
      },
      leave: () => this.#dismiss(waiter, undefined),
    };
  }

  /** Brings every deadline forward to `time`, so that whoever cannot be served by then hears so at once. */
  closeBy(time: number): void {
    this.#deadlines.closesAt = time;
    for (const waiter of this.#everyone()) this.#review(waiter);
  }

  /** The account has stopped, and has no connections left to give. */
  stop(): void {
    this.#freeConnections = Number.NEGATIVE_INFINITY;
    this.closeBy(Number.NEGATIVE_INFINITY);
    this.#cancelWakeUp?.();
  }

  /** Gives permits until the first in the queue has to wait. */
  #serve(): void {
    const { rateLimit } = this;
    this.#cancelWakeUp?.();
    while (!this.#asking && this.hasFreeConnection) {
      const { first, pauseEndsIn } = this.#next();
      if (!first) return void this.#wakeUpIn(pauseEndsIn);
      const wait = rateLimit?.waitFor(first.request, NONE_AHEAD) ?? 0;
      if (rateLimit?.isShared) return void this.#serveFromRedis(first, wait, rateLimit);
      const refusal = this.#refusalOf(first, wait);
      if (wait > 0 && !refusal) return void this.#wakeUpIn(Math.min(wait, pauseEndsIn));
      this.#remove(first);
      first.end(refusal ?? this.#grant(first));
    }
  }

  /** Redis is asked also while the own count says to wait, as that keeps this replica's places in the shared queue. */
  async #serveFromRedis(asked: Waiter, ownWait: number, rateLimit: RateLimit): Promise<void> {
    this.#asking = asked;
    this.#toList.delete(asked);
    const wait = Math.max(ownWait, await rateLimit.askRedis(asked, { takeSlot: ownWait === 0 }));
    this.#asking = undefined;
    const refusal = this.#refusalOf(asked, wait);
    const { first, pauseEndsIn } = this.#next();
    if (refusal) this.#dismiss(asked, refusal);
    // While Redis was asked, it may have left, or been passed by another, or its route may have been paused.
    else if (first !== asked) rateLimit.leaveRedis(asked);
    else if (wait > 0) {
      this.#listInRedis(rateLimit);
      return this.#wakeUpIn(Math.min(wait, pauseEndsIn, MAX_POLL_INTERVAL));
    } else {
      this.#remove(asked);
      asked.end(this.#grant(asked));
    }
    this.#serve();
  }

  /**
   * Gives those behind the first their places in the shared queue, and refuses those that it makes too late. While this
   * replica is held up by something else than the limit, they could not use a slot, and would only block other replicas.
   */
  #listInRedis(rateLimit: RateLimit): void {
    for (const waiter of this.#toList) {
      void rateLimit.askRedis(waiter, { takeSlot: false }).then((wait) => {
        const refusal = this.#refusalOf(waiter, wait);
        if (refusal) this.#dismiss(waiter, refusal);
      });
    }
    this.#toList.clear();
  }

  /** The first in the queue whose route is open, and how soon the route of one before it opens. */
  #next(): { first?: Waiter; pauseEndsIn: number } {
    let pauseEndsIn = Number.POSITIVE_INFINITY;
    for (const first of this.#queues.heads()) {
      const pause = this.rateLimit?.routeWait(first.request.route);
      if (!pause) return { first, pauseEndsIn };
      pauseEndsIn = Math.min(pauseEndsIn, pause);
    }
    return { pauseEndsIn };
  }

  #wakeUpIn(time: number): void {
    if (time < Number.POSITIVE_INFINITY) this.#cancelWakeUp = this.#options.clock.after(time, () => this.#serve());
  }

  /**
   * Serves one waiter, refuses it, or sets its timer. This runs when it joins, when that timer fires, and when a pause
   * or a deadline is new.
   */
  #review(waiter: Waiter): void {
    const now = this.#options.clock.now();
    const heldFor = (waiter.request.notBefore ?? 0) - now;
    if (this.#isWaiting(waiter) && heldFor <= 0) this.#makeEligible(waiter);
    if (!this.#isWaiting(waiter)) return;

    const refusal =
      this.#refusalOf(waiter, Math.max(heldFor, this.#expectedWait(waiter, now))) ??
      (this.hasFreeConnection ? undefined : this.#deadlines.refuseBusy(waiter));
    if (refusal) return void this.#dismiss(waiter, refusal);
    this.#reviewLater(waiter, now);
  }

  #makeEligible(waiter: Waiter): void {
    this.#queues.add(waiter);
    if (this.rateLimit?.isShared && waiter !== this.#asking) this.#toList.add(waiter);
    this.#serve();
  }

  #reviewLater(waiter: Waiter, now: number): void {
    // After a pause it has to be listed in the shared queue again.
    const pauseEnd = this.rateLimit?.isShared ? this.rateLimit.pausedUntil(waiter.request.route) : now;
    const times = [...this.#deadlines.timesOf(waiter), pauseEnd].filter((time) => time > now);
    const delay = times.length > 0 ? Math.min(...times) - now : OVERDUE_REVIEW;
    waiter.cancelTimer?.();
    waiter.cancelTimer = this.#options.clock.after(delay, () => this.#review(waiter));
  }

  /** How long the rate limit will keep it waiting, by this replica's own count. */
  #expectedWait(waiter: Waiter, now: number): number {
    const { rateLimit } = this;
    if (!rateLimit) return 0;
    const { request, joinedAt } = waiter;
    // Past its deadline and with every connection busy, it is the connections that hold up those ahead.
    const isOverdue = now >= Math.max(request.deadline, joinedAt + NOTABLE_WAIT);
    if (isOverdue && !this.hasFreeConnection) return rateLimit.waitFor(request, NONE_AHEAD);
    const ownPause = rateLimit.routeWait(request.route);
    const isOpenInTime = (route: string): boolean => route === request.route || rateLimit.routeWait(route) <= ownPause;
    return rateLimit.waitFor(request, this.#queues.count(isOpenInTime, waiter));
  }

  #refusalOf(waiter: Waiter, wait: number): Problem | undefined {
    if (!this.#isWaiting(waiter)) return undefined;
    return this.#deadlines.refuseWait(waiter, wait, this.rateLimit?.routeWait(waiter.request.route) ?? 0);
  }

  #grant(entry: QueueEntry): Permit {
    const { clock, events } = this.#options;
    const now = clock.now();
    this.#freeConnections--;
    this.#deadlines.movedAt = now;
    if (this.rateLimit) {
      this.rateLimit.take(entry);
      events.permit(entry.request.priority, now - entry.request.arrivedAt);
      if (now - entry.joinedAt >= NOTABLE_WAIT) this.lastWait = { endedAt: now, took: now - entry.joinedAt };
    }
    return new Permit(entry, now, this.#owner);
  }

  #dismiss(waiter: Waiter, refusal: Problem | undefined): void {
    if (!this.#isWaiting(waiter)) return;
    const wasFirst = this.#next().first === waiter;
    this.#remove(waiter);
    this.rateLimit?.leaveRedis(waiter);
    waiter.end(refusal);
    if (wasFirst) this.#serve();
  }

  #remove(waiter: Waiter): void {
    this.#waiters[waiter.request.priority].delete(waiter);
    this.#queues.remove(waiter);
    this.#toList.delete(waiter);
    waiter.cancelTimer?.();
  }

  #isWaiting(waiter: Waiter): boolean {
    return this.#waiters[waiter.request.priority].has(waiter);
  }

  #everyone(): Waiter[] {
    return [...this.#waiters.normal, ...this.#waiters.background];
  }

  #onRelease(): void {
    this.#freeConnections++;
    if (this.#queues.size > 0) this.#serve();
  }

  #onResponse(request: PermitRequest, status: number, retryAfter: number | undefined): void {
    const { rateLimit } = this;
    if (!rateLimit) return;
    this.#deadlines.timeouts[request.priority].responded();
    if (status === 429) {
      const areOthersWaiting = this.#queues.heads().some((head) => head.request.route === request.route);
      rateLimit.throttled(request, retryAfter, areOthersWaiting);
    } else if (status < 500) rateLimit.served(request);
  }

  #onPause(route: string, duration: number): void {
    this.#options.events.paused(route, duration);
    for (const waiter of this.#everyone().filter(({ request }) => request.route === route)) {
      this.rateLimit?.leaveRedis(waiter);
      this.#review(waiter);
    }
    this.#serve();
  }

  #onHangUp({ request, joinedAt }: QueueEntry, givenAt: number): void {
    const { clock, events } = this.#options;
    const timeouts = this.#deadlines.timeouts[request.priority];
    if (!this.rateLimit || !timeouts.hungUp(givenAt - joinedAt, clock.now() - request.arrivedAt)) return;
    events.appsGaveUp(timeouts.learned?.maxWait ?? 0);
    for (const waiter of this.#everyone()) this.#review(waiter);
  }
}
