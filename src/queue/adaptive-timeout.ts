import type { Clock } from '../util/clock.ts';

const IN_A_ROW = 3;
/** Apps that hang up this close together are one page that was closed, or one job that was stopped. */
export const SAME_HANG_UP = 100;
/** Refusals do not renew it, or one impatient app could lock patient ones out for good. An overload is learnt anew. */
const LAPSES_AFTER = 60_000;

/**
 * Learns how long apps are willing to wait. Under a slight overload the queue grows until each call leaves just before
 * its app gives up, and then the whole quota serves nobody. Refusing some at once serves the rest.
 */
export class AdaptiveQueueTimeout {
  readonly #clock: Clock;
  /** How long the apps of the last calls in a row waited in vain. */
  #gaveUpAfter: number[] = [];
  #hungUpAt = Number.NEGATIVE_INFINITY;
  #learned: { maxWait: number; since: number } | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Undefined while the apps wait for their responses. */
  get learned(): { readonly maxWait: number; readonly since: number } | undefined {
    if (this.#learned && this.#clock.now() - this.#learned.since >= LAPSES_AFTER) this.#learned = undefined;
    return this.#learned;
  }

  responded(): void {
    this.#gaveUpAfter.length = 0;
  }

  /** An app hung up on a call that was sent, after `inQueue` of its `total` time in the queue. True if the queue must shorten. */
  hungUp(inQueue: number, total: number): boolean {
    const now = this.#clock.now();
    if (now - this.#hungUpAt < SAME_HANG_UP) return false;
    this.#hungUpAt = now;
    this.#gaveUpAfter = inQueue > total / 2 ? [...this.#gaveUpAfter, total] : [];
    if (this.#gaveUpAfter.length < IN_A_ROW) return false;
    this.#learned = { maxWait: Math.min(...this.#gaveUpAfter.splice(0)) / 2, since: now };
    return true;
  }
}
