import type { Cancel, Clock } from '../util/clock.ts';
import type { Problem } from '../util/problem.ts';
import type { Patience } from './adaptive-timeout.ts';
import { Deadlines } from './deadlines.ts';
import { Turn, type TurnOwner } from './permit.ts';
import { type Entry, NOBODY, type Priority, type Ticket } from './permit-request.ts';
import { type FleetBudget, NOTABLE_WAIT, RateLimit } from './rate-limit.ts';
import { Lanes } from './route-queues.ts';
import type { Rate } from './sliding-window.ts';

/** Another replica does not tell when it frees a slot, so Redis is asked again at least this often. */
const LONGEST_NAP = 1000;
/** One whose times have all passed is about to be served or refused. If it is not, it is looked at again this often. */
const OVERDUE_REVIEW = 1000;
const NEVER = Number.POSITIVE_INFINITY;

export interface Place {
  /** A turn, the reason why there is none, or nothing after `leave`. */
  readonly outcome: Promise<Turn | Problem | undefined>;
  readonly isWaiting: boolean;
  leave(): void;
}

interface Waiter extends Entry {
  end(outcome: Turn | Problem | undefined): void;
  cancelTimer?: Cancel;
}

export interface LineEvents {
  turn(priority: Priority, sinceArrival: number): void;
  called(priority: Priority): void;
  paused(route: string, duration: number): void;
  appsGaveUp(longestWait: number): void;
}

interface LineOptions {
  /** How many calls may be under way at once. */
  connections: number;
  rates: Rate[] | undefined;
  fleet?: FleetBudget;
  settings: { queueTimeout: number; upstreamTimeout: number };
  clock: Clock;
  events: LineEvents;
}

/**
 * The one place where an account's requests and test calls wait. The first in line gets its turn when no pause, the
 * rate limit and a free connection all allow it. Whoever cannot get one in time is refused as soon as that is known.
 */
export class Line {
  readonly rateLimit: RateLimit | undefined;
  /** The last request that had to wait for its turn, which explains a slow app after the line has emptied. */
  lastWait: { endedAt: number; took: number } | undefined;

  readonly #options: LineOptions;
  readonly #owner: TurnOwner;
  readonly #deadlines: Deadlines;
  readonly #waiters: Record<Priority, Set<Waiter>> = { normal: new Set(), background: new Set() };
  /** The same waiters in order, but for those whose `notBefore` is still to come. */
  readonly #lanes = new Lanes<Waiter>();
  /** Those that Redis has to be told of, or asked about again, once the rate limit holds the line up. */
  readonly #toList = new Set<Waiter>();
  #freeConnections: number;
  #lastId = 0;
  /** The waiter for whom Redis is being asked for a slot. */
  #asking: Waiter | undefined;
  #cancelNap: Cancel | undefined;

  constructor(options: LineOptions) {
    const { connections, rates, fleet, settings, clock, events } = options;
    this.#options = options;
    this.#freeConnections = connections;
    this.#deadlines = new Deadlines(settings.upstreamTimeout, clock);
    // A request then meets a few such pauses before its time is up.
    const longestUnnamedPause = Math.max(settings.queueTimeout / 4, 1000);
    const onPause = (route: string, duration: number): void => this.#onPause(route, duration);
    this.rateLimit = rates && new RateLimit({ rates, fleet, longestUnnamedPause, clock, onPause });
    this.#owner = {
      rateLimit: this.rateLimit,
      clock,
      onSent: ({ ticket }) => events.called(ticket.priority),
      onAnswer: ({ ticket }, status, retryAfter) => this.#onAnswer(ticket, status, retryAfter),
      onHangUp: (entry, givenAt) => this.#onHangUp(entry, givenAt),
      onRelease: () => this.#onRelease(),
    };
  }

  get hasFreeConnection(): boolean {
    return this.#freeConnections > 0;
  }

  /** One more turn would leave nobody short: there is no rate limit, and half of the connections would still be free. */
  get hasPlenty(): boolean {
    return !this.rateLimit && this.#freeConnections - 1 >= this.#options.connections / 2;
  }

  /** Normal requests by what they wait for, and background requests. */
  get waiting(): { forConnection: number; forLimit: number; background: number } {
    const { normal, background } = this.#waiters;
    const ready = this.#lanes.count((route) => !this.rateLimit?.routeWait(route)).normal;
    const slots = this.rateLimit?.quotas.map(({ count, used }) => Math.max(0, count - used)) ?? [];
    const forConnection = this.hasFreeConnection ? 0 : Math.min(ready, ...slots);
    return { forConnection, forLimit: normal.size - forConnection, background: background.size };
  }

  /** Set while the line waits less than it may, because apps have been hanging up. */
  shortenedFor(priority: Priority): Patience['learned'] {
    return this.#deadlines.patience[priority].learned;
  }

  /** A turn at once, if nobody is waiting and nothing has to be waited for. Otherwise, `join`. */
  turnAtOnce(ticket: Ticket): Turn | undefined {
    const { rateLimit } = this;
    if (this.#lanes.size > 0 || !this.hasFreeConnection || ticket.notBefore !== undefined) return undefined;
    if (rateLimit && (rateLimit.isShared || rateLimit.waitFor(ticket, NOBODY) > 0)) return undefined;
    return this.#giveTurn({ ticket, id: ++this.#lastId, joinedAt: this.#options.clock.now() });
  }

  join(ticket: Ticket): Place {
    const waiter: Waiter = { ticket, id: ++this.#lastId, joinedAt: this.#options.clock.now(), end() {} };
    const waiters = this.#waiters[ticket.priority].add(waiter);
    const outcome: Place['outcome'] = new Promise((resolve) => {
      waiter.end = resolve;
    });
    this.#review(waiter);
    return {
      outcome,
      get isWaiting() {
        return waiters.has(waiter);
      },
      leave: () => this.#sendAway(waiter, undefined),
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
    this.#cancelNap?.();
  }

  /** Gives turns until the first in line has to wait. */
  #serve(): void {
    const { rateLimit } = this;
    this.#cancelNap?.();
    while (!this.#asking && this.hasFreeConnection) {
      const { first, pauseEndsIn } = this.#next();
      if (!first) return void this.#nap(pauseEndsIn);
      const wait = rateLimit?.waitFor(first.ticket, NOBODY) ?? 0;
      if (rateLimit?.isShared) return void this.#serveFromFleet(first, wait, rateLimit);
      const refusal = this.#refusalOf(first, wait);
      if (wait > 0 && !refusal) return void this.#nap(Math.min(wait, pauseEndsIn));
      this.#remove(first);
      first.end(refusal ?? this.#giveTurn(first));
    }
  }

  /** Redis is asked also while the own count says to wait, as that keeps this replica's places in the fleet's line. */
  async #serveFromFleet(asked: Waiter, ownWait: number, rateLimit: RateLimit): Promise<void> {
    this.#asking = asked;
    this.#toList.delete(asked);
    const wait = Math.max(ownWait, await rateLimit.askFleet(asked, { takeSlot: ownWait === 0 }));
    this.#asking = undefined;
    const refusal = this.#refusalOf(asked, wait);
    const { first, pauseEndsIn } = this.#next();
    if (refusal) this.#sendAway(asked, refusal);
    // While Redis was asked, it may have left, or been passed by another, or its route may have been paused.
    else if (first !== asked) rateLimit.leaveFleet(asked);
    else if (wait > 0) {
      this.#listInFleet(rateLimit);
      return this.#nap(Math.min(wait, pauseEndsIn, LONGEST_NAP));
    } else {
      this.#remove(asked);
      asked.end(this.#giveTurn(asked));
    }
    this.#serve();
  }

  /**
   * Gives those behind the first their places in the fleet's line, and refuses those that it makes too late. While this
   * replica is held up by something else than the limit, they could not use a slot, and would only block other replicas.
   */
  #listInFleet(rateLimit: RateLimit): void {
    for (const waiter of this.#toList) {
      void rateLimit.askFleet(waiter, { takeSlot: false }).then((wait) => {
        const refusal = this.#refusalOf(waiter, wait);
        if (refusal) this.#sendAway(waiter, refusal);
      });
    }
    this.#toList.clear();
  }

  /** The first in line whose route is open, and how soon the route of one before it opens. */
  #next(): { first?: Waiter; pauseEndsIn: number } {
    let pauseEndsIn = NEVER;
    for (const first of this.#lanes.heads()) {
      const pause = this.rateLimit?.routeWait(first.ticket.route);
      if (!pause) return { first, pauseEndsIn };
      pauseEndsIn = Math.min(pauseEndsIn, pause);
    }
    return { pauseEndsIn };
  }

  #nap(time: number): void {
    if (time < NEVER) this.#cancelNap = this.#options.clock.after(time, () => this.#serve());
  }

  /**
   * Serves one waiter, refuses it, or sets its timer. This runs when it joins, when that timer fires, and when a pause
   * or a deadline is new.
   */
  #review(waiter: Waiter): void {
    const now = this.#options.clock.now();
    const heldFor = (waiter.ticket.notBefore ?? 0) - now;
    if (this.#isWaiting(waiter) && heldFor <= 0) this.#enterLane(waiter);
    if (!this.#isWaiting(waiter)) return;

    const refusal =
      this.#refusalOf(waiter, Math.max(heldFor, this.#expectedWait(waiter, now))) ??
      (this.hasFreeConnection ? undefined : this.#deadlines.refuseBusy(waiter));
    if (refusal) return void this.#sendAway(waiter, refusal);
    this.#reviewLater(waiter, now);
  }

  #enterLane(waiter: Waiter): void {
    this.#lanes.add(waiter);
    if (this.rateLimit?.isShared && waiter !== this.#asking) this.#toList.add(waiter);
    this.#serve();
  }

  #reviewLater(waiter: Waiter, now: number): void {
    // After a pause it has to be listed in the fleet's line again.
    const pauseEnd = this.rateLimit?.isShared ? this.rateLimit.pausedUntil(waiter.ticket.route) : now;
    const times = [...this.#deadlines.timesOf(waiter), pauseEnd].filter((time) => time > now);
    const delay = times.length > 0 ? Math.min(...times) - now : OVERDUE_REVIEW;
    waiter.cancelTimer?.();
    waiter.cancelTimer = this.#options.clock.after(delay, () => this.#review(waiter));
  }

  /** How long the rate limit will keep it waiting, by this replica's own count. */
  #expectedWait(waiter: Waiter, now: number): number {
    const { rateLimit } = this;
    if (!rateLimit) return 0;
    const { ticket, joinedAt } = waiter;
    // Past its deadline and with every connection busy, it is the connections that hold up those ahead.
    const isOverdue = now >= Math.max(ticket.deadline, joinedAt + NOTABLE_WAIT);
    if (isOverdue && !this.hasFreeConnection) return rateLimit.waitFor(ticket, NOBODY);
    const ownPause = rateLimit.routeWait(ticket.route);
    const isOpenInTime = (route: string): boolean => route === ticket.route || rateLimit.routeWait(route) <= ownPause;
    return rateLimit.waitFor(ticket, this.#lanes.count(isOpenInTime, waiter));
  }

  #refusalOf(waiter: Waiter, wait: number): Problem | undefined {
    if (!this.#isWaiting(waiter)) return undefined;
    return this.#deadlines.refuseWait(waiter, wait, this.rateLimit?.routeWait(waiter.ticket.route) ?? 0);
  }

  #giveTurn(entry: Entry): Turn {
    const { clock, events } = this.#options;
    const now = clock.now();
    this.#freeConnections--;
    this.#deadlines.movedAt = now;
    if (this.rateLimit) {
      this.rateLimit.take(entry);
      events.turn(entry.ticket.priority, now - entry.ticket.arrivedAt);
      if (now - entry.joinedAt >= NOTABLE_WAIT) this.lastWait = { endedAt: now, took: now - entry.joinedAt };
    }
    return new Turn(entry, now, this.#owner);
  }

  #sendAway(waiter: Waiter, refusal: Problem | undefined): void {
    if (!this.#isWaiting(waiter)) return;
    const wasFirst = this.#next().first === waiter;
    this.#remove(waiter);
    this.rateLimit?.leaveFleet(waiter);
    waiter.end(refusal);
    if (wasFirst) this.#serve();
  }

  #remove(waiter: Waiter): void {
    this.#waiters[waiter.ticket.priority].delete(waiter);
    this.#lanes.remove(waiter);
    this.#toList.delete(waiter);
    waiter.cancelTimer?.();
  }

  #isWaiting(waiter: Waiter): boolean {
    return this.#waiters[waiter.ticket.priority].has(waiter);
  }

  #everyone(): Waiter[] {
    return [...this.#waiters.normal, ...this.#waiters.background];
  }

  #onRelease(): void {
    this.#freeConnections++;
    if (this.#lanes.size > 0) this.#serve();
  }

  #onAnswer(ticket: Ticket, status: number, retryAfter: number | undefined): void {
    const { rateLimit } = this;
    if (!rateLimit) return;
    this.#deadlines.patience[ticket.priority].answered();
    if (status === 429) {
      const areOthersWaiting = this.#lanes.heads().some((head) => head.ticket.route === ticket.route);
      rateLimit.throttled(ticket, retryAfter, areOthersWaiting);
    } else if (status < 500) rateLimit.served(ticket);
  }

  #onPause(route: string, duration: number): void {
    this.#options.events.paused(route, duration);
    for (const waiter of this.#everyone().filter(({ ticket }) => ticket.route === route)) {
      this.rateLimit?.leaveFleet(waiter);
      this.#review(waiter);
    }
    this.#serve();
  }

  #onHangUp({ ticket, joinedAt }: Entry, givenAt: number): void {
    const { clock, events } = this.#options;
    const patience = this.#deadlines.patience[ticket.priority];
    if (!this.rateLimit || !patience.hungUp(givenAt - joinedAt, clock.now() - ticket.arrivedAt)) return;
    events.appsGaveUp(patience.learned?.longestWait ?? 0);
    for (const waiter of this.#everyone()) this.#review(waiter);
  }
}
