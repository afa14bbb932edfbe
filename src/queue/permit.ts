import type { Cancel, Clock } from '../util/clock.ts';
import type { Entry } from './permit-request.ts';
import type { RateLimit } from './rate-limit.ts';

/** What a turn tells the line that gave it. */
export interface TurnOwner {
  readonly rateLimit: RateLimit | undefined;
  readonly clock: Clock;
  onSent(entry: Entry): void;
  onAnswer(entry: Entry, status: number, retryAfter: number | undefined): void;
  onHangUp(entry: Entry, givenAt: number): void;
  onRelease(): void;
}

/** The right to make one call: a connection, and a slot in the rate limit. It owns both until it is released. */
export class Turn {
  readonly #entry: Entry;
  readonly #givenAt: number;
  readonly #owner: TurnOwner;
  #stage: 'given' | 'sent' | 'answered' | 'released' = 'given';
  /** Set while the call is on its way to the API. */
  #cancelTravel: Cancel | undefined;

  constructor(entry: Entry, givenAt: number, owner: TurnOwner) {
    this.#entry = entry;
    this.#givenAt = givenAt;
    this.#owner = owner;
  }

  /** The call has been written to its connection, so it counts against the limit. */
  sent(): void {
    const { rateLimit, clock } = this.#owner;
    this.#stage = 'sent';
    this.#owner.onSent(this.#entry);
    if (rateLimit) this.#cancelTravel = clock.after(rateLimit.travelTime, () => this.#hasArrived());
  }

  answered(status: number, retryAfter?: number): void {
    if (this.#stage !== 'sent') return;
    this.#stage = 'answered';
    this.#hasArrived();
    this.#owner.onAnswer(this.#entry, status, retryAfter);
  }

  /** The app has gone. That wasted a call only if one was sent and had no answer yet. */
  hungUp(): void {
    if (this.#stage === 'sent') this.#owner.onHangUp(this.#entry, this.#givenAt);
  }

  /** Gives the connection back, and the slot in the rate limit too if no call was sent. */
  release(): void {
    if (this.#stage === 'released') return;
    if (this.#stage === 'given') this.#owner.rateLimit?.giveBack(this.#entry);
    this.#stage = 'released';
    this.#owner.onRelease();
  }

  #hasArrived(): void {
    if (!this.#cancelTravel) return;
    this.#cancelTravel();
    this.#cancelTravel = undefined;
    this.#owner.rateLimit?.settle(this.#entry);
  }
}
