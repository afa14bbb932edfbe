import type { Clock } from '../util/clock.ts';

const SECOND = 1000;
/** The share of the API's own pace that the queue keeps to after a pause. */
const MARGIN = 0.9;
/** The pace after a pause is kept for the next one, if that begins within this time. */
const PACE_KEPT_FOR = 60_000;

/**
 * The pause that the API asks for with a 429, for one route. A queue that then left all at once would only earn the next
 * pause. So its calls are spread out at first, at just under the pace that the API accepted before. That pace may have
 * been low by chance, so a pace of two a second, which doubles every second, takes over as soon as it is faster.
 */
export class RoutePause {
  until = Number.NEGATIVE_INFINITY;
  /** The request that got the last 429. */
  lastThrottled: object | undefined;

  readonly #clock: Clock;
  /** The calls of the last second that got no 429. */
  readonly #sentAt: number[] = [];
  #lastSentAt = Number.NEGATIVE_INFINITY;
  #since = 0;
  /** How many there were of those when the pause began. */
  #accepted = 0;
  /** A pause that begins while the queue is still slow from the last one must not slow it further. */
  #earlierPace = 0;
  /** Nor does such a pause set the doubling back, or frequent pauses would keep a pace that was low by chance. */
  #doubledFor = 0;
  /** The pauses without Retry-After since a call was last served. */
  #inARow = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** How long the next call has to wait. */
  get wait(): number {
    const now = this.#clock.now();
    if (now < this.until) return this.until - now;
    const gap = 1 / Math.max(this.#pace, this.#doublingPace(now));
    return Math.max(0, Math.floor(this.#lastSentAt + gap - now));
  }

  get #pace(): number {
    return Math.max((MARGIN * this.#accepted) / Math.max(this.until - this.#since, SECOND), this.#earlierPace);
  }

  sent(): void {
    this.#lastSentAt = this.#clock.now();
    this.#recentCalls().push(this.#lastSentAt);
  }

  /** The pause for a 429 that names none: a second, doubled for each pause in a row. The 429s of one burst are one pause. */
  nextDefault(): number {
    if (this.#clock.now() > this.until) this.#inARow++;
    return SECOND * 2 ** Math.max(0, this.#inARow - 1);
  }

  served(): void {
    this.#inARow = 0;
  }

  /** Returns how much longer the pause has become. With no duration, only the slow start begins anew. */
  extend(duration: number): number {
    const now = this.#clock.now();
    const before = Math.max(this.until, now);
    if (now > this.until) {
      this.#doubledFor = this.#doublingPace(now) < this.#pace ? this.#doubledFor + now - this.until : 0;
      this.#earlierPace = now - this.until < PACE_KEPT_FOR ? this.#pace : 0;
      this.#since = now;
      this.#accepted = this.#recentCalls().length;
    }
    this.until = Math.max(before, now + duration);
    return this.until - before;
  }

  /** A call of this replica's got a 429, so it does not show what the API accepts. */
  discount(): void {
    this.#accepted--;
    this.#sentAt.shift();
  }

  #doublingPace(now: number): number {
    return 2 ** (1 + (this.#doubledFor + now - this.until) / SECOND) / SECOND;
  }

  #recentCalls(): number[] {
    const from = this.#clock.now() - SECOND;
    while ((this.#sentAt[0] ?? from) < from) this.#sentAt.shift();
    return this.#sentAt;
  }
}

/** `wall` is since the Unix epoch. */
export function pauseUntil(wall: number, route: string): string {
  const paths = route === 'other' ? 'paths other than searches and documents' : route;
  return `The API has asked for a pause until ${new Date(wall).toISOString().slice(0, 19).replace('T', ' ')} UTC, for ${paths}`;
}
