import type { Clock } from '../time/clock.ts';

const SECOND = 1000;
/** The share of the API's own pace that the queue keeps to after a pause. */
const MARGIN = 0.9;

/**
 * The pause that the API asks for with a 429. A queue that then left all at once would only earn the next pause. So its
 * calls are spread out at first, at just under the pace that the API accepted before. That pace may have been low by
 * chance, so a pace of two a second, which doubles every second, takes over as soon as it is faster.
 */
export class ApiPause {
  until = Number.NEGATIVE_INFINITY;

  readonly #clock: Clock;
  /** The calls of the last second. */
  readonly #sentAt: number[] = [];
  #since = 0;
  /** How many of the calls in the second before the pause got no 429. */
  #accepted = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** How long the next call has to wait. */
  get wait(): number {
    const now = this.#clock.now();
    if (now < this.until) return this.until - now;
    const accepted = (MARGIN * this.#accepted) / Math.max(this.until - this.#since, SECOND);
    const gap = 1 / Math.max(accepted, 2 ** (1 + (now - this.until) / SECOND) / SECOND);
    return Math.max(0, Math.floor((this.#sentAt.at(-1) ?? Number.NEGATIVE_INFINITY) + gap - now));
  }

  sent(): void {
    this.#recentCalls().push(this.#clock.now());
  }

  /** `isOurs`: the 429 was for a call of this replica's. Returns how much longer the pause has become. */
  extend(duration: number, isOurs: boolean): number {
    const now = this.#clock.now();
    const before = Math.max(this.until, now);
    if (now > this.until) [this.#since, this.#accepted] = [now, this.#recentCalls().length];
    if (isOurs) this.#accepted--;
    this.until = Math.max(before, now + duration);
    return this.until - before;
  }

  #recentCalls(): number[] {
    const from = this.#clock.now() - SECOND;
    while ((this.#sentAt[0] ?? from) < from) this.#sentAt.shift();
    return this.#sentAt;
  }
}

export const ASKED_FOR_PAUSE = 'The API has asked for a pause';

/** `wall` is since the Unix epoch. */
export function pauseUntil(wall: number): string {
  return `${ASKED_FOR_PAUSE} until ${new Date(wall).toISOString().slice(0, 19).replace('T', ' ')} UTC`;
}
