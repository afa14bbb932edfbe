import type { Cancel, Clock } from '../util/clock.ts';
import type { QueueEntry } from './permit-request.ts';
import type { RateLimiter } from './rate-limiter.ts';

/** What a permit tells the queue that gave it. */
export interface PermitOwner {
  readonly limiter: RateLimiter | undefined;
  readonly clock: Clock;
  onSent(entry: QueueEntry): void;
  onResponse(entry: QueueEntry, status: number, retryAfter: number | undefined): void;
  onHangUp(entry: QueueEntry, grantedAt: number): void;
  onRelease(): void;
}

/** The right to make one call: a connection, and a slot in the rate limit. It owns both until it is released. */
export class Permit {
  readonly #entry: QueueEntry;
  readonly #grantedAt: number;
  readonly #owner: PermitOwner;
  #stage: 'granted' | 'sent' | 'responded' | 'released' = 'granted';
  /** Set while the call is on its way to the API. */
  #cancelTravel: Cancel | undefined;

  constructor(entry: QueueEntry, grantedAt: number, owner: PermitOwner) {
    this.#entry = entry;
    this.#grantedAt = grantedAt;
    this.#owner = owner;
  }

  /** The call has been written to its connection, so it counts against the limit. */
  sent(): void {
    const { limiter, clock } = this.#owner;
    this.#stage = 'sent';
    this.#owner.onSent(this.#entry);
    if (limiter) this.#cancelTravel = clock.after(limiter.travelTime, () => this.#hasArrived());
  }

  responded(status: number, retryAfter?: number): void {
    if (this.#stage !== 'sent') return;
    this.#stage = 'responded';
    // The API did not count it. A call with a dead token may well have been counted, and keeps its slot.
    if (status === 429) {
      this.#cancelTravel?.();
      this.#owner.limiter?.release(this.#entry);
    } else this.#hasArrived();
    this.#owner.onResponse(this.#entry, status, retryAfter);
  }

  /** The app has gone. That wasted a call only if one was sent and had no response yet. */
  hungUp(): void {
    if (this.#stage === 'sent') this.#owner.onHangUp(this.#entry, this.#grantedAt);
  }

  /** Gives the connection back, and the slot in the rate limit too if no call was sent. */
  release(): void {
    if (this.#stage === 'released') return;
    if (this.#stage === 'granted') this.#owner.limiter?.release(this.#entry);
    this.#stage = 'released';
    this.#owner.onRelease();
  }

  #hasArrived(): void {
    if (!this.#cancelTravel) return;
    this.#cancelTravel();
    this.#cancelTravel = undefined;
    this.#owner.limiter?.settle(this.#entry);
  }
}
