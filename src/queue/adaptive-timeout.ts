import type { Clock } from '../util/clock.ts';

const IN_A_ROW = 3;
/** The shorter wait lapses once it has refused nobody for this long. */
const LAPSES_AFTER = 60_000;

/**
 * Learns how long apps are willing to wait. Under a slight overload the queue grows until each call leaves just before
 * its app gives up, and then the whole quota serves nobody. Refusing some at once serves the rest.
 */
export class AdaptiveQueueTimeout {
  readonly #clock: Clock;
  /** How long the apps of the last calls in a row waited in vain. */
  #gaveUpAfter: number[] = [];
  #learned: { maxWait: number; since: number; neededAt: number } | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Undefined while the apps wait for their responses. */
  get learned(): { readonly maxWait: number; readonly since: number } | undefined {
    if (this.#learned && this.#clock.now() - this.#learned.neededAt >= LAPSES_AFTER) this.#learned = undefined;
    return this.#learned;
  }

  responded(): void {
    this.#gaveUpAfter.length = 0;
  }

  /** An app hung up on a call that was sent, `inQueue` of its `total` time having gone to the queue. True if the queue must shorten. */
  hungUp(inQueue: number, total: number): boolean {
    this.#gaveUpAfter = inQueue > total / 2 ? [...this.#gaveUpAfter, total] : [];
    if (this.#gaveUpAfter.length < IN_A_ROW) return false;
    const now = this.#clock.now();
    const maxWait = Math.min(...this.#gaveUpAfter.splice(0)) / 2;
    this.#learned = { maxWait, since: this.learned?.since ?? now, neededAt: now };
    return true;
  }

  refusedSomeone(): void {
    if (this.#learned) this.#learned.neededAt = this.#clock.now();
  }
}
