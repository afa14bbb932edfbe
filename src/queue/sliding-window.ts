import type { Clock } from '../util/clock.ts';
import type { LimitKind } from '../util/diagnosis.ts';
import type { Ahead, Priority } from './permit-request.ts';
import { countBefore } from './sorted.ts';

/** At most `count` calls in any `window`. */
export interface Rate {
  count: number;
  window: number;
}

/** Spread over a longer period than this, a short job would take needlessly long. */
const MAX_SPREAD = 60_000;

/** LI_RATE_LIMIT=auto is a limit without any fixed rate. */
export const AUTO: Rate[] = [];

export function kindOf(rates: Rate[] | undefined): LimitKind {
  if (!rates) return 'off';
  return rates.length > 0 ? 'fixed' : 'auto';
}

export const longestWindow = (rates: Rate[]): number => Math.max(0, ...rates.map(({ window }) => window));

/** The slots that background calls leave free for normal ones. */
export const reserveOf = ({ count }: Rate): number => (count > 1 ? Math.ceil(count / 10) : 0);

/** The time between background calls. Slots then come free evenly too, for people who need more than the reserve. */
export function backgroundGap(rates: Rate[]): number {
  const spread = rates.filter(({ window }) => window <= MAX_SPREAD);
  return Math.max(0, ...spread.map((rate) => rate.window / (rate.count - reserveOf(rate))));
}

/**
 * This replica's own count of calls, as sliding windows: each rate has `count` slots, each free again a window after
 * the API saw its call. Counting from the moment of the permit would not do: a call that has to connect first arrives
 * later than one on a warm connection, and the API would see the two less than a window apart.
 */
export class SlidingWindowLimiter {
  readonly #rates: Rate[];
  readonly #longest: number;
  readonly #clock: Clock;
  /** When the API saw each call of the longest window, oldest first. */
  readonly #seenAt: number[] = [];
  #underWay = 0;

  constructor(rates: Rate[], clock: Clock) {
    this.#rates = rates;
    this.#longest = longestWindow(rates);
    this.#clock = clock;
  }

  /** The least that a call has to wait behind the others, if none may go for the time `pause`. redis/rate-limit-store.ts has the same in Lua. */
  waitFor(priority: Priority, ahead: Ahead, pause: number): number {
    const now = this.#clock.now();
    while ((this.#seenAt[0] ?? Number.POSITIVE_INFINITY) <= now - this.#longest) this.#seenAt.shift();
    const isBackground = priority === 'background';
    let wait = pause;
    for (const rate of this.#rates) {
      const { count, window } = rate;
      const slotsAhead = ahead.normal + (isBackground ? ahead.background + reserveOf(rate) : 0);
      // The call that has to lapse first: with all slots taken and 2 ahead, the third oldest. Each whole `count` ahead
      // adds a window. An index past the end of the list is a call that is under way, and counts as seen now.
      const blockerIndex = this.#seenAt.length + this.#underWay + (slotsAhead % count) - count;
      const freeIn = blockerIndex < 0 ? 0 : (this.#seenAt[blockerIndex] ?? now) + window - now;
      wait = Math.max(wait, Math.max(freeIn, pause) + Math.floor(slotsAhead / count) * window);
    }
    return wait;
  }

  /** The calls that count against this rate now. */
  used({ window }: Rate): number {
    const from = this.#clock.now() - window;
    return this.#underWay + this.#seenAt.length - countBefore(this.#seenAt, (at) => at <= from);
  }

  take(): void {
    this.#underWay++;
  }

  /** The API has seen the call by now, which is the time that is returned. */
  settle(): number {
    const now = this.#clock.now();
    this.#underWay--;
    this.#seenAt.push(now);
    return now;
  }

  /** Gives a slot back. `seenAt` is given if it has been settled. */
  release(seenAt: number | undefined): void {
    if (seenAt === undefined) {
      this.#underWay--;
      return;
    }
    const index = this.#seenAt.lastIndexOf(seenAt);
    if (index >= 0) this.#seenAt.splice(index, 1);
  }
}
