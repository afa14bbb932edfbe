import type { Clock } from '../time/clock.ts';

/** At most `count` calls in any `window`. */
export interface Rate {
  count: number;
  window: number;
}

export const longestWindow = (rates: Rate[]): number => Math.max(0, ...rates.map(({ window }) => window));

/**
 * This replica's rate budget, as sliding windows: each rate has `count` slots, each free again a window after the API
 * saw its request. Counting from the moment a request is let go would not do: one that has to connect first arrives
 * later than one on a warm connection, and the API would see the two less than a window apart.
 */
export class Budget {
  readonly #rates: Rate[];
  readonly #memory: number;
  readonly #clock: Clock;
  /** When the API saw each request of the longest window, oldest first. */
  readonly #seenAt: number[] = [];
  #underWay = 0;

  constructor(rates: Rate[], clock: Clock) {
    this.#rates = rates;
    this.#memory = longestWindow(rates);
    this.#clock = clock;
  }

  /** The least that a request with `ahead` others before it has to wait, if none may go for the time `pause`. */
  waitFor(ahead: number, pause: number): number {
    const now = this.#clock.now();
    while ((this.#seenAt[0] ?? now) <= now - this.#memory) this.#seenAt.shift();
    const waits = this.#rates.map(({ count, window }) => {
      const blocker = this.#seenAt.length + this.#underWay + (ahead % count) - count;
      const slotFreeIn = blocker < 0 ? 0 : (this.#seenAt[blocker] ?? now) + window - now;
      return Math.max(slotFreeIn, pause) + Math.floor(ahead / count) * window;
    });
    return Math.max(...waits);
  }

  take(): void {
    this.#underWay++;
  }

  settle(): void {
    this.#underWay--;
    this.#seenAt.push(this.#clock.now());
  }
}
