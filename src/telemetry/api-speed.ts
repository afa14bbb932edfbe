import type { ResponseOutcome } from '../retry/outcome.ts';
import type { Watchdog } from '../upstream/watchdog.ts';
import type { Clock } from '../util/clock.ts';

/** A response that takes this long to begin is slow. */
const SLOW = 3000;
/** The speed is that of so many calls, as far as they are not older than this. */
const LATEST = { calls: 20, age: 300_000 };

/** The one answer to "is the API slow?". Waits inside the sidecar are no part of it. */
export class ApiSpeed {
  /** A ring, in which each call takes the place of the oldest. */
  readonly #calls = Array.from({ length: LATEST.calls }, () => ({ at: Number.NEGATIVE_INFINITY, took: 0 }));
  readonly #watchdog: Watchdog;
  readonly #clock: Clock;
  #count = 0;

  constructor(watchdog: Watchdog, clock: Clock) {
    this.#watchdog = watchdog;
    this.#clock = clock;
  }

  /** `p75` is the time within which three in four began. A median would hide slow searches among quick documents. */
  get latest(): { calls: number; p75: number; longest: number; isSlow: boolean } | undefined {
    const from = this.#clock.now() - LATEST.age;
    const times = this.#calls.flatMap(({ at, took }) => (at > from ? took : [])).sort((a, b) => a - b);
    const p75 = times[Math.ceil(times.length * 0.75) - 1];
    if (p75 === undefined) return undefined;
    return { calls: times.length, p75, longest: Math.max(...times), isSlow: p75 >= SLOW };
  }

  /** How many calls have waited long for their response, while the API has served none. */
  get overdue(): number {
    const longAgo = this.#clock.now() - SLOW;
    return this.#calls.some(({ at }) => at > longAgo) ? 0 : this.#watchdog.waitingSince(longAgo);
  }

  served({ respondedAt, took }: ResponseOutcome): void {
    const call = this.#calls[this.#count++ % LATEST.calls] as { at: number; took: number };
    call.at = respondedAt;
    call.took = took;
  }
}
