import { type Cancel, type Clock, every } from '../util/clock.ts';
import type { Ahead, Entry, Ticket } from './permit-request.ts';
import { RoutePause } from './route-pause.ts';
import { Budget, type Rate } from './sliding-window.ts';

/** A call is taken to have reached the API this long after it was written, or when its answer comes. */
const TRAVEL_TIME = { longest: 250, shareOfPeriod: 1 / 20 };
/** A shorter wait or pause may be no more than the time that Redis takes to answer. */
export const NOTABLE_WAIT = 100;
const FLEET_READ_INTERVAL = 1000;

/** The account's count of calls across all replicas. While it cannot be reached it makes nobody wait. */
export interface FleetBudget {
  /** Lists the entry in the fleet's line, and tells its wait and its route's pause. With `take` and no wait, it has a slot. */
  ask(entry: Entry, take: boolean): Promise<{ wait: number; pause: number }>;
  /** Takes the entry off the list, and gives back its slot if it has one. */
  leave(entry: Entry): void;
  settle(entry: Entry): void;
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
  fleet: FleetBudget | undefined;
  /** A pause without Retry-After stops doubling here. */
  longestUnnamedPause: number;
  clock: Clock;
  onPause(route: string, duration: number): void;
}

/**
 * All that LI_RATE_LIMIT has to say about a call: this replica's count, the fleet's, and the API's pauses. It keeps
 * nobody waiting: the line asks it. The own count always applies, as it is all there is when Redis is gone or emptied.
 */
export class RateLimit {
  readonly travelTime: number;
  readonly isShared: boolean;

  readonly #options: RateLimitOptions;
  readonly #budget: Budget;
  readonly #pauses = new Map<string, RoutePause>();
  /** Those that the fleet has been told of. */
  readonly #listed = new WeakSet<Entry>();
  #usedByOthers: number[] = [];

  constructor(options: RateLimitOptions) {
    const { rates, fleet, clock } = options;
    this.#options = options;
    this.#budget = new Budget(rates, clock);
    this.travelTime = Math.min(TRAVEL_TIME.longest, ...rates.map(({ window }) => window * TRAVEL_TIME.shareOfPeriod));
    this.isShared = fleet !== undefined;
  }

  get quotas(): Quota[] {
    return this.#options.rates.map((rate, index) => {
      const usedByOthers = this.#usedByOthers[index] ?? 0;
      return { ...rate, used: this.#budget.used(rate) + usedByOthers, usedByOthers };
    });
  }

  /** The last pause of each route that has had a call. */
  get pauses(): { route: string; until: number }[] {
    return [...this.#pauses].map(([route, { until }]) => ({ route, until }));
  }

  /** Reads what the other replicas use, ahead of any scrape, so that none has to wait for Redis. */
  followFleet(): Cancel | undefined {
    const { fleet, rates, clock } = this.#options;
    const read = async (): Promise<void> => {
      const own = rates.map((rate) => this.#budget.used(rate));
      const all = (await fleet?.used()) ?? [];
      // A call of our own that begins or lapses while Redis is asked must not pass for another replica's.
      const ownAtMost = rates.map((rate, index) => Math.max(this.#budget.used(rate), own[index] ?? 0));
      this.#usedByOthers = all.map((used, index) => Math.max(0, used - (ownAtMost[index] ?? 0)));
    };
    return fleet && every(clock, FLEET_READ_INTERVAL, () => void read());
  }

  /** How long a pause, or the slow start after one, holds up the next call on this route. */
  routeWait(route: string): number {
    return this.#route(route).wait;
  }

  pausedUntil(route: string): number {
    return this.#route(route).until;
  }

  /** The least that the ticket has to wait, by what this replica knows. */
  waitFor({ priority, route }: Ticket, ahead: Ahead): number {
    return this.#budget.waitFor(priority, ahead, this.routeWait(route));
  }

  /** The same for the fleet. An entry on a paused route stays off the fleet's list, where it would hold up other routes. */
  async askFleet(entry: Entry, { takeSlot }: { takeSlot: boolean }): Promise<number> {
    const { fleet, clock } = this.#options;
    const { route } = entry.ticket;
    const pausedFor = this.pausedUntil(route) - clock.now();
    if (!fleet || pausedFor > 0) return Math.max(0, pausedFor);
    this.#listed.add(entry);
    const { wait, pause } = await fleet.ask(entry, takeSlot);
    if (pause > 0) this.#extendPause(route, pause);
    return wait;
  }

  /** The entry no longer waits for the fleet, or will not use the slot that it got there. */
  leaveFleet(entry: Entry): void {
    if (this.#listed.delete(entry)) this.#options.fleet?.leave(entry);
  }

  take({ ticket }: Entry): void {
    this.#budget.take(ticket.priority);
    this.#route(ticket.route).sent();
  }

  settle(entry: Entry): void {
    this.#budget.settle();
    this.#options.fleet?.settle(entry);
  }

  giveBack(entry: Entry): void {
    this.#budget.giveBack();
    this.leaveFleet(entry);
  }

  served({ route }: Ticket): void {
    this.#route(route).served();
  }

  /**
   * Only a request's first 429 pauses its route, or one URL that always gets it would hold up all the others. A further
   * one still shows that the pace is too high, if it comes while others on the route are waiting.
   */
  throttled({ route, wasThrottled }: Ticket, retryAfter: number | undefined, areOthersWaiting: boolean): void {
    const { fleet, longestUnnamedPause } = this.#options;
    if (wasThrottled && !areOthersWaiting) return;
    const pause = this.#route(route);
    const duration = wasThrottled ? 0 : (retryAfter ?? Math.min(pause.nextUnnamed(), longestUnnamedPause));
    if (duration > 0) fleet?.pause(route, duration);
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
