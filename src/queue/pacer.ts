import type { Clock } from '../util/clock.ts';

const MINUTE = 60_000;
/** Timers are late. Background calls may make up for this much, or a fast limit could never be used up. */
export const CATCH_UP = 20;

/** Spaces background calls evenly. */
export class Pacer {
  /** The time between two calls. */
  gap: number;
  protected readonly clock: Clock;
  protected nextAt = Number.NEGATIVE_INFINITY;

  constructor(gap: number, clock: Clock) {
    this.gap = gap;
    this.clock = clock;
  }

  /** The wait of a call behind `ahead` others, if none may go for the time `pause`. */
  waitFor(ahead: number, pause: number): number {
    return Math.max(this.nextAt - this.clock.now(), pause) + ahead * this.gap;
  }

  /** This is never undone. Otherwise all of a job's workers would run into a closed port, and use up their retries. */
  take(): void {
    this.nextAt = Math.max(this.nextAt, this.clock.now() - CATCH_UP) + this.gap;
  }
}

/** In calls a minute. */
const PACE = { first: 60, lowest: 3 };
/** How much the pace grows in a minute in which calls keep it busy. */
const GROWTH = { usual: 1.25, afterCut: 1.03 };
const CAREFUL_AFTER_CUT = 5 * MINUTE;
/** The share of what the API accepted that is kept after a cut. The rest is room for people. */
const MARGIN = 0.8;

/** LI_RATE_LIMIT=auto: finds a pace that the API accepts, by slow growth and a cut at each 429. */
export class AdaptivePacer extends Pacer {
  /** When each background call of the last minute was served. */
  readonly #servedAt: number[] = [];
  #cutAt = Number.NEGATIVE_INFINITY;
  #hasServedSinceCut = false;

  constructor(clock: Clock) {
    super(MINUTE / PACE.first, clock);
  }

  override take(): void {
    const now = this.clock.now();
    // A pace that holds nothing back has not been tried, and so does not grow.
    const isBusy = now - this.nextAt <= Math.max(this.gap / 2, CATCH_UP);
    const growth = now - this.#cutAt < CAREFUL_AFTER_CUT ? GROWTH.afterCut : GROWTH.usual;
    if (isBusy) this.gap /= growth ** (this.gap / MINUTE);
    super.take();
  }

  served(): void {
    this.#lastMinute().push(this.clock.now());
    this.#hasServedSinceCut = true;
  }

  /**
   * A 429 says nothing of a pace that has not had a call served, so a burst of them cuts only once. No cut takes more
   * than half: when others have used the quota up, little was accepted through no fault of the pace.
   */
  cut(pause: number): void {
    if (!this.#hasServedSinceCut) return;
    const now = this.clock.now();
    const served = this.#lastMinute();
    const pace = MINUTE / this.gap;
    const accepted = (served.length * MINUTE) / (now + Math.max(pause, 1000) - (served[0] ?? now));
    this.gap = MINUTE / Math.max(PACE.lowest, pace / 2, MARGIN * Math.min(pace, accepted));
    this.#cutAt = now;
    this.#hasServedSinceCut = false;
  }

  #lastMinute(): number[] {
    const from = this.clock.now() - MINUTE;
    while ((this.#servedAt[0] ?? from) < from) this.#servedAt.shift();
    return this.#servedAt;
  }
}
