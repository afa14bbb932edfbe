import type { Cancel, Clock } from '../util/clock.ts';
import type { Problem } from '../util/problem.ts';
import type { AdaptiveQueueTimeout } from './adaptive-timeout.ts';
import { Deadlines } from './deadlines.ts';
import { Permit, type PermitOwner } from './permit.ts';
import { NONE_AHEAD, type PermitRequest, type Priority, type QueueEntry } from './permit-request.ts';
import { NOTABLE_WAIT, type RateLimiter } from './rate-limiter.ts';
import { RouteQueues } from './route-queues.ts';

/** An entry whose deadlines have all passed is about to be served or refused. If it is not, it is checked this often. */
const OVERDUE_CHECK = 1000;

export interface PendingPermit {
  /** A permit, the reason why there is none, or nothing after `cancel`. */
  readonly outcome: Promise<Permit | Problem | undefined>;
  readonly isWaiting: boolean;
  cancel(): void;
}

interface Waiter extends QueueEntry {
  resolve(outcome: Permit | Problem | undefined): void;
  cancelTimer?: Cancel;
}

export interface QueueEvents {
  permit(priority: Priority, sinceArrival: number): void;
  called(priority: Priority): void;
  paused(route: string, duration: number): void;
  /** Its app hung up while it waited. */
  leftQueue(priority: Priority, waited: number): void;
  appsGaveUp(maxWait: number): void;
}

interface QueueOptions {
  /** How many calls may be under way at once. */
  connections: number;
  limiter: RateLimiter | undefined;
  settings: { upstreamTimeout: number };
  clock: Clock;
  events: QueueEvents;
}

/**
 * The one place where an account's requests and test calls wait. The first gets its permit when the rate limiter and a
 * free connection allow it. A request that cannot get one in time is refused as soon as that is known.
 */
export class RequestQueue {
  readonly limiter: RateLimiter | undefined;
  /** The last request that had to wait for its permit, which explains a slow app after the queue has emptied. */
  lastWait: { endedAt: number; took: number } | undefined;

  readonly #options: QueueOptions;
  readonly #owner: PermitOwner;
  readonly #deadlines: Deadlines;
  readonly #waiters: Record<Priority, Set<Waiter>> = { normal: new Set(), background: new Set() };
  /** The same waiters in order, but for those whose `notBefore` is still to come. */
  readonly #eligible = new RouteQueues<Waiter>();
  #freeConnections: number;
  #lastId = 0;
  /** The limiter has yet to reply about the first waiter. */
  #isReserving = false;
  #cancelDispatch: Cancel | undefined;

  constructor(options: QueueOptions) {
    const { connections, limiter, settings, clock, events } = options;
    this.#options = options;
    this.#freeConnections = connections;
    this.#deadlines = new Deadlines(settings.upstreamTimeout, clock);
    this.limiter = limiter
      ?.on('pause', (route, duration) => this.#onPause(route, duration))
      .on('estimate', (entry, wait) => this.#onEstimate(entry as Waiter, wait));
    this.#owner = {
      limiter,
      clock,
      onSent: ({ request }) => events.called(request.priority),
      onResponse: ({ request }, status, retryAfter) => this.#onResponse(request, status, retryAfter),
      onHangUp: (entry, grantedAt) => this.#onHangUp(entry, grantedAt),
      onRelease: () => this.#onRelease(),
    };
  }

  get hasFreeConnection(): boolean {
    return this.#freeConnections > 0;
  }

  /** One more permit would leave nobody short: no slots are counted, and half of the connections would still be free. */
  get hasSpareCapacity(): boolean {
    return !this.limiter?.quotas.length && this.#freeConnections - 1 >= this.#options.connections / 2;
  }

  /** Normal requests by what they wait for, and background requests. */
  get waiting(): { forConnection: number; forLimit: number; background: number } {
    const { normal, background } = this.#waiters;
    const ready = this.#eligible.count((route) => !this.limiter?.routeWait(route)).normal;
    const slots = this.limiter?.quotas.map(({ count, used }) => Math.max(0, count - used)) ?? [];
    const forConnection = this.hasFreeConnection ? 0 : Math.min(ready, ...slots);
    return { forConnection, forLimit: normal.size - forConnection, background: background.size };
  }

  /** Set while the queue waits less than it may, because apps have been hanging up. */
  shortenedFor(priority: Priority): AdaptiveQueueTimeout['learned'] {
    return this.#deadlines.timeouts[priority].learned;
  }

  /** A permit at once, if nobody is waiting and nothing has to be waited for. Otherwise, `enqueue`. */
  tryAcquire(request: PermitRequest): Permit | undefined {
    if (this.#eligible.size > 0 || !this.hasFreeConnection || request.notBefore !== undefined) return undefined;
    if (this.limiter && !this.limiter.isFreeFor(request)) return undefined;
    return this.#grant({ request, id: ++this.#lastId, queuedAt: this.#options.clock.now() });
  }

  enqueue(request: PermitRequest): PendingPermit {
    const waiter: Waiter = { request, id: ++this.#lastId, queuedAt: this.#options.clock.now(), resolve() {} };
    const waiters = this.#waiters[request.priority].add(waiter);
    const outcome: PendingPermit['outcome'] = new Promise((resolve) => {
      waiter.resolve = resolve;
    });
    this.#check(waiter);
    return {
      outcome,
      get isWaiting() {
        return waiters.has(waiter);
      },
      cancel: () => this.#cancel(waiter),
    };
  }

  /** Brings every deadline forward to `time`, so that a request which cannot be served by then is refused at once. */
  closeBy(time: number): void {
    this.#deadlines.closesAt = time;
    for (const waiter of this.#allWaiters()) this.#check(waiter);
  }

  /** The account has stopped, and has no connections left to give. */
  stop(): void {
    this.#freeConnections = Number.NEGATIVE_INFINITY;
    this.closeBy(Number.NEGATIVE_INFINITY);
    this.#cancelDispatch?.();
  }

  /** Grants permits until the first waiter has to wait. */
  #dispatch(): void {
    this.#cancelDispatch?.();
    while (!this.#isReserving && this.hasFreeConnection) {
      const { first, pauseEndsIn } = this.#next();
      if (!first) return void this.#dispatchIn(pauseEndsIn);
      const wait = this.limiter?.reserve(first) ?? 0;
      if (typeof wait !== 'number') void this.#awaitReservation(first, wait);
      else if (this.#serve(first, wait, pauseEndsIn) === 'must wait') return;
    }
  }

  async #awaitReservation(waiter: Waiter, reservation: Promise<number>): Promise<void> {
    this.#isReserving = true;
    const wait = await reservation;
    this.#isReserving = false;
    const { first, pauseEndsIn } = this.#next();
    // Meanwhile it may have left, or been passed by another, or its route may have been paused.
    if (first !== waiter) {
      this.limiter?.remove(waiter);
      if (this.#isWaiting(waiter)) this.limiter?.add(waiter);
    } else if (this.#serve(waiter, wait, pauseEndsIn) === 'must wait') return;
    this.#dispatch();
  }

  /** Grants the first waiter its permit, refuses it, or plans the next dispatch. */
  #serve(first: Waiter, wait: number, pauseEndsIn: number): 'done' | 'must wait' {
    const refusal = this.#refusalOf(first, wait);
    if (wait > 0 && !refusal) {
      this.#dispatchIn(Math.min(wait, pauseEndsIn, this.limiter?.pollInterval ?? wait));
      return 'must wait';
    }
    this.#remove(first);
    if (refusal) this.limiter?.remove(first);
    first.resolve(refusal ?? this.#grant(first));
    return 'done';
  }

  /** The first waiter whose route is open, and how soon the route of one before it opens. */
  #next(): { first?: Waiter; pauseEndsIn: number } {
    let pauseEndsIn = Number.POSITIVE_INFINITY;
    for (const first of this.#eligible.heads()) {
      const pause = this.limiter?.routeWait(first.request.route);
      if (!pause) return { first, pauseEndsIn };
      pauseEndsIn = Math.min(pauseEndsIn, pause);
    }
    return { pauseEndsIn };
  }

  #dispatchIn(delay: number): void {
    if (Number.isFinite(delay)) this.#cancelDispatch = this.#options.clock.after(delay, () => this.#dispatch());
  }

  /**
   * Serves one waiter, refuses it, or sets its timer. This runs when it is queued, when that timer fires, and when a
   * pause or a deadline is new.
   */
  #check(waiter: Waiter): void {
    const now = this.#options.clock.now();
    const heldFor = (waiter.request.notBefore ?? 0) - now;
    if (this.#isWaiting(waiter) && heldFor <= 0) {
      if (this.#eligible.add(waiter)) this.limiter?.add(waiter);
      this.#dispatch();
    }
    if (!this.#isWaiting(waiter)) return;

    const refusal =
      this.#refusalOf(waiter, Math.max(heldFor, this.#expectedWait(waiter, now))) ??
      (this.hasFreeConnection ? undefined : this.#deadlines.refuseBusy(waiter));
    if (refusal) return void this.#dismiss(waiter, refusal);
    const times = this.#deadlines.timesOf(waiter).filter((time) => time > now);
    const delay = times.length > 0 ? Math.min(...times) - now : OVERDUE_CHECK;
    waiter.cancelTimer?.();
    waiter.cancelTimer = this.#options.clock.after(delay, () => this.#check(waiter));
  }

  /** How long the rate limit will keep it waiting, by this replica's own count. */
  #expectedWait(waiter: Waiter, now: number): number {
    const { limiter } = this;
    if (!limiter) return 0;
    const { request, queuedAt } = waiter;
    // Past its deadline and with every connection busy, it is the connections that hold up those ahead.
    const isOverdue = now >= Math.max(request.deadline, queuedAt + NOTABLE_WAIT);
    if (isOverdue && !this.hasFreeConnection) return limiter.waitFor(request, NONE_AHEAD);
    const ownPause = limiter.routeWait(request.route);
    const isOpenInTime = (route: string): boolean => route === request.route || limiter.routeWait(route) <= ownPause;
    return limiter.waitFor(request, this.#eligible.count(isOpenInTime, waiter));
  }

  #refusalOf(waiter: Waiter, wait: number): Problem | undefined {
    return this.#deadlines.refuseWait(waiter, wait, this.limiter?.routeWait(waiter.request.route) ?? 0);
  }

  #grant(entry: QueueEntry): Permit {
    const { clock, events } = this.#options;
    const now = clock.now();
    this.#freeConnections--;
    this.#deadlines.movedAt = now;
    this.limiter?.take(entry);
    if (this.limiter && entry.request.sender) {
      events.permit(entry.request.priority, now - entry.request.arrivedAt);
      if (now - entry.queuedAt >= NOTABLE_WAIT) this.lastWait = { endedAt: now, took: now - entry.queuedAt };
    }
    return new Permit(entry, now, this.#owner);
  }

  #cancel(waiter: Waiter): void {
    const { clock, events } = this.#options;
    if (this.#isWaiting(waiter)) events.leftQueue(waiter.request.priority, clock.now() - waiter.queuedAt);
    this.#dismiss(waiter, undefined);
  }

  #dismiss(waiter: Waiter, refusal: Problem | undefined): void {
    if (!this.#isWaiting(waiter)) return;
    const wasFirst = this.#next().first === waiter;
    this.#remove(waiter);
    this.limiter?.remove(waiter);
    waiter.resolve(refusal);
    if (wasFirst) this.#dispatch();
  }

  #remove(waiter: Waiter): void {
    this.#waiters[waiter.request.priority].delete(waiter);
    this.#eligible.remove(waiter);
    waiter.cancelTimer?.();
  }

  #isWaiting(waiter: Waiter): boolean {
    return this.#waiters[waiter.request.priority].has(waiter);
  }

  #allWaiters(): Waiter[] {
    return [...this.#waiters.normal, ...this.#waiters.background];
  }

  #onRelease(): void {
    this.#freeConnections++;
    if (this.#eligible.size > 0) this.#dispatch();
  }

  #onResponse(request: PermitRequest, status: number, retryAfter: number | undefined): void {
    const { limiter } = this;
    if (!limiter) return;
    this.#deadlines.timeouts[request.priority].responded();
    if (status === 429) {
      const areOthersWaiting = this.#eligible.heads().some((head) => head.request.route === request.route);
      limiter.throttled(request, retryAfter, areOthersWaiting);
    } else if (status < 500) limiter.served(request);
  }

  #onEstimate(waiter: Waiter, wait: number): void {
    const refusal = this.#isWaiting(waiter) && this.#refusalOf(waiter, wait);
    if (refusal) this.#dismiss(waiter, refusal);
  }

  #onPause(route: string, duration: number): void {
    this.#options.events.paused(route, duration);
    for (const waiter of this.#allWaiters().filter(({ request }) => request.route === route)) this.#check(waiter);
    this.#dispatch();
  }

  #onHangUp({ request, queuedAt }: QueueEntry, grantedAt: number): void {
    const { clock, events } = this.#options;
    const timeout = this.#deadlines.timeouts[request.priority];
    if (!this.limiter || !timeout.hungUp(grantedAt - queuedAt, clock.now() - request.arrivedAt)) return;
    events.appsGaveUp(timeout.learned?.maxWait ?? 0);
    for (const waiter of this.#allWaiters()) this.#check(waiter);
  }
}
