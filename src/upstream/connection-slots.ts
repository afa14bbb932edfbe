import type { Cancel, Clock } from '../time/clock.ts';

/** Told once: true with the right to a connection, false when the line has stood still for too long. */
type Waiter = (isGranted: boolean) => void;

interface Place {
  waiter: Waiter;
  joinedAt: number;
}

/** LI_MAX_CONNECTIONS: lets so many requests have a connection, and keeps the others waiting in order. */
export class ConnectionSlots {
  readonly #patience: number;
  readonly #clock: Clock;
  /** A request that is sent again has waited before, and goes first. */
  readonly #returning: Place[] = [];
  readonly #arriving: Place[] = [];
  readonly #size: number;
  #free: number;
  #movedAt = 0;
  #cancelCheck: Cancel | undefined;

  constructor(size: number, patience: number, clock: Clock) {
    this.#size = size;
    this.#free = size;
    this.#patience = patience;
    this.#clock = clock;
  }

  get length(): number {
    return this.#returning.length + this.#arriving.length;
  }

  get taken(): number {
    return this.#size - this.#free;
  }

  /** Half of the places would still be free after one more is taken. */
  get hasPlenty(): boolean {
    return this.#free - 1 >= this.#size / 2;
  }

  /** True if there is no need to wait. Whoever gets a connection, here or in `join`, must `release` it. */
  take(): boolean {
    if (this.#free === 0) return false;
    this.#free--;
    return true;
  }

  join(waiter: Waiter, isReturning: boolean): void {
    (isReturning ? this.#returning : this.#arriving).push({ waiter, joinedAt: this.#clock.now() });
    this.#cancelCheck ??= this.#clock.after(this.#patience, () => this.#dismissStuck());
  }

  leave(waiter: Waiter): void {
    for (const queue of [this.#returning, this.#arriving]) {
      const index = queue.findIndex((place) => place.waiter === waiter);
      if (index >= 0) queue.splice(index, 1);
    }
    if (this.length > 0) return;
    this.#cancelCheck?.();
    this.#cancelCheck = undefined;
  }

  release(): void {
    const first = this.#returning[0] ?? this.#arriving[0];
    if (!first) {
      this.#free++;
      return;
    }
    this.#movedAt = this.#clock.now();
    this.#tell(first.waiter, true);
  }

  #tell(waiter: Waiter, isGranted: boolean): void {
    this.leave(waiter);
    waiter(isGranted);
  }

  #dismissStuck(): void {
    let soonest = this.#patience;
    for (const { waiter, joinedAt } of [...this.#returning, ...this.#arriving]) {
      const left = Math.max(joinedAt, this.#movedAt) + this.#patience - this.#clock.now();
      if (left <= 0) this.#tell(waiter, false);
      else soonest = Math.min(soonest, left);
    }
    if (this.length > 0) this.#cancelCheck = this.#clock.after(soonest, () => this.#dismissStuck());
  }
}

/**
 * A slot that one call has taken. It goes back when the call is done with its connection and the app with the answer:
 * an answer that the app is slow to read keeps its slot, which bounds the memory in such answers.
 */
export class TakenSlot {
  readonly #slots: ConnectionSlots;
  readonly #isInUse = { connection: true, answer: true };

  constructor(slots: ConnectionSlots) {
    this.#slots = slots;
  }

  doneWith(part: 'connection' | 'answer'): void {
    if (!this.#isInUse[part]) return;
    this.#isInUse[part] = false;
    if (!this.#isInUse.connection && !this.#isInUse.answer) this.#slots.release();
  }
}
