import type { IncomingMessage } from 'node:http';
import type { Cancel, Clock } from '../time/clock.ts';
import type { MemoryBudget } from './memory-budget.ts';

const KiB = 1024;
/**
 * A body up to `free` fits in its reader's own buffer, and one up to `small` goes first, as searches do. `most` is what
 * Linux holds by default for the two sockets that a body passes: 6 MiB `received` and 4 MiB to send.
 */
const SIZE = { free: 64 * KiB, small: 512 * KiB, received: 6 * 1024 * KiB, most: 10 * 1024 * KiB };
/** An answer that waits unread can hold 3 MiB itself, so only this many downloads do. */
const MOST_UNREAD = 4;
/** The kernel does not tell when an app has read what it held. */
const POLL_INTERVAL = 100;

/** The room that one request has reserved, for its body and then for its answer. */
export interface Transfer {
  readonly isSearch: boolean;
  reserved: number;
}

interface Waiter {
  /** Undefined once it has been dropped. */
  message: IncomingMessage | undefined;
  size: number;
  isUrgent: boolean;
  since: number;
  end(hasRoom: boolean): void;
}

/**
 * The kernel holds a body for as long as the other side does not read it, and that counts toward a memory limit. So a
 * large body passes only when there is room for it. Until then nothing of it is read, as reading makes the buffers grow.
 */
export class Transfers {
  readonly #memory: MemoryBudget;
  readonly #patience: number;
  readonly #clock: Clock;
  readonly #waiting = new Map<Transfer, Waiter>();
  #movedAt = 0;
  #cancelPoll: Cancel | undefined;

  /** `patience` is how long a body waits while no other large one gets room. */
  constructor(memory: MemoryBudget, patience: number, clock: Clock) {
    this.#memory = memory;
    this.#patience = patience;
    this.#clock = clock;
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  /**
   * A connection's buffer grows with use, and can then take in megabytes of an answer before a busy process has seen
   * its length. A new one takes 128 KiB. So a call that may be a download needs a new one, unless all `calls` could fit.
   */
  needsNewConnection({ isSearch }: Transfer, calls: number): boolean {
    return !isSearch && calls * SIZE.received > this.#memory.roomInKernel(true);
  }

  /**
   * Undefined when the body may pass at once. Otherwise it resolves to false if no room comes. `drop` is given for an
   * answer that can be asked for again, and is called if that must not stay in the kernel meanwhile.
   */
  reserve(transfer: Transfer, message: IncomingMessage, drop?: () => void): Promise<boolean> | undefined {
    const size = Math.min(Number(message.headers['content-length'] ?? SIZE.most), SIZE.most);
    if (size <= Math.max(SIZE.free, transfer.reserved)) return undefined;
    const need = { message, size, isUrgent: transfer.isSearch || size <= SIZE.small, since: this.#clock.now() };
    if (this.#take(transfer, need)) return undefined;
    const isDropped = drop && (this.#memory.isFlooded || (!need.isUrgent && this.waiting >= MOST_UNREAD));
    if (isDropped) drop();
    return new Promise((end) => {
      this.#waiting.set(transfer, { ...need, message: isDropped ? undefined : message, end });
      this.#serve();
    });
  }

  release(transfer: Transfer): void {
    this.#set(transfer, 0);
    this.#endWait(transfer, false);
    if (this.waiting > 0) this.#serve();
  }

  #serve(): void {
    const now = this.#clock.now();
    for (const [transfer, waiter] of this.#waiting) {
      const hasRoom = this.#take(transfer, waiter);
      if (hasRoom && transfer.reserved > 0 && !waiter.isUrgent) this.#movedAt = now;
      const isStuck = now - Math.max(waiter.since, this.#movedAt) >= this.#patience;
      if (hasRoom || isStuck || (waiter.message && this.#memory.isFlooded)) this.#endWait(transfer, hasRoom);
    }
    this.#cancelPoll?.();
    this.#cancelPoll = this.waiting > 0 ? this.#clock.after(POLL_INTERVAL, () => this.#serve()) : undefined;
  }

  #take(transfer: Transfer, { message, size, isUrgent }: Omit<Waiter, 'end'>): boolean {
    // A body that has arrived whole without being read is a small one.
    if (message?.complete) return true;
    // The others keep their order, or a stream of middling ones could keep the largest waiting for ever.
    const [first = transfer] = this.#waiting.keys();
    const mayPass = (isUrgent || first === transfer) && size - transfer.reserved <= this.#memory.roomInKernel(isUrgent);
    if (mayPass) this.#set(transfer, size);
    return mayPass;
  }

  #set(transfer: Transfer, size: number): void {
    this.#memory.reserveInKernel(size - transfer.reserved);
    transfer.reserved = size;
  }

  #endWait(transfer: Transfer, hasRoom: boolean): void {
    this.#waiting.get(transfer)?.end(hasRoom);
    this.#waiting.delete(transfer);
  }
}
