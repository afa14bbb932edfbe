import type { Cancel, Clock } from '../time/clock.ts';
import { ApiPause } from './api-pause.ts';
import type { Budget } from './budget.ts';

/** A request is taken to have reached the API this long after it was written, or when its answer comes. */
const TRAVEL_TIME = 250;
/** Another replica does not tell when it frees a slot, so the queue is looked at again at least this often. */
const LONGEST_NAP = 1000;
/** A shorter wait or pause may be no more than the time that Redis takes to answer. */
const NOTABLE_WAIT = 100;

export interface Ticket {
  id: number;
  arrivedAt: number;
}

/** The account's budget across all replicas. While it cannot be reached it makes nobody wait. */
export interface FleetBudget {
  /** Puts the ticket in line and tells its wait, and what is left of the API's pause. With `take` and no wait, a slot is now the ticket's. */
  ask(ticket: Ticket, take: boolean): Promise<{ wait: number; pause: number }>;
  leave(ticket: Ticket): void;
  settle(ticket: Ticket): void;
  hold(duration: number): void;
}

/** The right to send one request. */
export interface RatePermit {
  sent(): void;
  /** The answer came, or none will. */
  over(): void;
}

interface Place {
  /** Resolves to a permit. If that would come too late, or the request has left, it resolves to the wait instead. */
  outcome: Promise<RatePermit | number>;
  leave(): void;
}

interface Waiter extends Ticket {
  joinedAt: number;
  /** A turn after this time is too late. */
  deadline: number;
  /** Its expected wait has been compared with its deadline. A pause by the API makes that necessary again. */
  checked: boolean;
  resolve(outcome: RatePermit | number): void;
}

interface PacerOptions {
  budget: Budget;
  fleet: FleetBudget | undefined;
  queueTimeout: number;
  clock: Clock;
  onTurn(waited: number): void;
  onPause(duration: number): void;
}

/** LI_RATE_LIMIT: lets requests through in order of arrival, as the budget allows. */
export class Pacer {
  /** The last request that had to wait for its turn, which explains a slow app after the queue has emptied. */
  lastWait: { endedAt: number; took: number } | undefined;
  readonly pause: ApiPause;

  readonly #options: PacerOptions;
  readonly #queue: Waiter[] = [];
  #lastId = 0;
  #isServing = false;
  #hasNews = false;
  #cancelNap: Cancel | undefined;

  constructor(options: PacerOptions) {
    this.#options = options;
    this.pause = new ApiPause(options.clock);
  }

  get length(): number {
    return this.#queue.length;
  }

  /** A request that is sent again joins with its first arrival time: it keeps its place in line. */
  join(arrivedAt: number, deadline = arrivedAt + this.#options.queueTimeout): Place {
    const joinedAt = this.#options.clock.now();
    const waiter: Waiter = { id: ++this.#lastId, arrivedAt, joinedAt, deadline, checked: false, resolve: () => {} };
    const outcome = new Promise<RatePermit | number>((resolve) => {
      waiter.resolve = resolve;
    });
    this.#queue.splice(this.#queue.findLastIndex((other) => other.arrivedAt <= arrivedAt) + 1, 0, waiter);
    void this.#serve();
    return {
      outcome,
      leave: () => {
        if (this.#dismiss(waiter, 0)) void this.#serve();
      },
    };
  }

  /** The API asked for a pause. */
  hold(duration: number): void {
    this.#options.fleet?.hold(duration);
    this.#extendPause(duration, true);
    void this.#serve();
  }

  #extendPause(duration: number, isOurs: boolean): void {
    // Each 429 of a burst adds a moment. Asking Redis anew about every waiter is worth it only for more than that.
    if (this.pause.extend(duration, isOurs) < NOTABLE_WAIT) return;
    this.#options.onPause(duration);
    for (const waiter of this.#queue) waiter.checked = false;
  }

  /** One loop at a time works on the queue. Whatever changes meanwhile makes it go round again. */
  async #serve(): Promise<void> {
    this.#hasNews = true;
    if (this.#isServing) return;
    this.#isServing = true;
    this.#cancelNap?.();
    const { clock } = this.#options;
    let wakeAt = 0;
    while (this.#hasNews) {
      this.#hasNews = false;
      wakeAt = Math.min(await this.#admit(), LONGEST_NAP) + clock.now();
      await this.#refuseHopeless();
    }
    this.#isServing = false;
    if (this.#queue.length > 0) this.#cancelNap = clock.after(wakeAt - clock.now(), () => this.#serve());
  }

  /** Gives turns until the first in line has to wait, and returns that wait. */
  async #admit(): Promise<number> {
    for (let first = this.#queue[0]; first; first = this.#queue[0]) {
      const wait = await this.#waitOf(first, 0, true);
      if (wait === 0) this.#grant(first);
      else if (this.#isTooLate(first, wait)) this.#dismiss(first, wait);
      else return wait;
    }
    return 0;
  }

  async #refuseHopeless(): Promise<void> {
    for (const waiter of this.#queue.filter(({ checked }) => !checked)) {
      const ahead = this.#queue.indexOf(waiter);
      if (ahead < 0) continue;
      waiter.checked = true;
      const wait = await this.#waitOf(waiter, ahead, false);
      if (wait > 0 && this.#isTooLate(waiter, wait)) this.#dismiss(waiter, wait);
    }
  }

  /** The replica's own count always applies as well: it is all there is when Redis is gone or has lost its data. */
  async #waitOf(waiter: Waiter, ahead: number, take: boolean): Promise<number> {
    const { budget, fleet } = this.#options;
    const own = budget.waitFor(ahead, this.pause.wait);
    if (!fleet) return own;
    const { wait, pause } = await fleet.ask(waiter, take && own === 0);
    if (pause > 0) this.#extendPause(pause, false);
    return Math.max(own, wait);
  }

  #isTooLate({ deadline }: Waiter, wait: number): boolean {
    return this.#options.clock.now() + wait > deadline;
  }

  #grant(waiter: Waiter): void {
    const { budget, fleet, clock, onTurn } = this.#options;
    if (!this.#remove(waiter)) return;
    budget.take();
    this.pause.sent();
    const now = clock.now();
    onTurn(now - waiter.arrivedAt);
    if (now - waiter.joinedAt >= NOTABLE_WAIT) this.lastWait = { endedAt: now, took: now - waiter.joinedAt };
    let isOver = false;
    let cancel: Cancel | undefined;
    const over = (): void => {
      if (isOver) return;
      isOver = true;
      cancel?.();
      budget.settle();
      fleet?.settle(waiter);
    };
    const sent = (): void => {
      cancel = clock.after(TRAVEL_TIME, over);
    };
    waiter.resolve({ sent, over });
  }

  #dismiss(waiter: Waiter, wait: number): boolean {
    if (!this.#remove(waiter)) return false;
    this.#options.fleet?.leave(waiter);
    waiter.resolve(wait);
    return true;
  }

  /** False when the waiter left while Redis was being asked about it. */
  #remove(waiter: Waiter): boolean {
    const index = this.#queue.indexOf(waiter);
    if (index >= 0) this.#queue.splice(index, 1);
    return index >= 0;
  }
}
