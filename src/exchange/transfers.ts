import type { IncomingMessage } from 'node:http';
import type { Cancel, Clock } from '../time/clock.ts';
import type { MemoryBudget } from './memory-budget.ts';

const KiB = 1024;
/** A body up to `free` fits in its reader's own buffer. One up to `small` is let through first. The kernel holds about `most` of any. */
const SIZE = { free: 64 * KiB, small: 512 * KiB, most: 8192 * KiB };
/** The kernel does not tell when an app has read what it held. */
const POLL_INTERVAL = 100;

/** The room that one request has reserved, for its body and then for its answer. */
export interface Transfer {
  readonly isSearch: boolean;
  reserved: number;
}

interface Waiter {
  message: IncomingMessage;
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
  readonly #settings: { maxConnections: number; upstreamTimeout: number };
  readonly #clock: Clock;
  readonly #waiting = new Map<Transfer, Waiter>();
  #movedAt = 0;
  #cancelPoll: Cancel | undefined;

  constructor(memory: MemoryBudget, settings: { maxConnections: number; upstreamTimeout: number }, clock: Clock) {
    this.#memory = memory;
    this.#settings = settings;
    this.#clock = clock;
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  /** Undefined when the body may pass at once. Otherwise it resolves to false if no room comes. */
  reserve(transfer: Transfer, message: IncomingMessage): Promise<boolean> | undefined {
    const size = Math.min(Number(message.headers['content-length'] ?? SIZE.most), SIZE.most);
    if (size <= Math.max(SIZE.free, transfer.reserved)) return undefined;
    const need = { message, size, isUrgent: transfer.isSearch || size <= SIZE.small, since: this.#clock.now() };
    if (this.#take(transfer, need)) return undefined;
    // One that waits holds a connection to the API and its buffers, and must leave searches enough of both.
    const isCrowded =
      this.waiting >= this.#settings.maxConnections / 2 || this.#memory.roomInKernel(true) < 2 * SIZE.most;
    if (isCrowded && !need.isUrgent) return Promise.resolve(false);
    this.#cancelPoll ??= this.#clock.after(POLL_INTERVAL, () => this.#serve());
    return new Promise((end) => this.#waiting.set(transfer, { ...need, end }));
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
      const isStuck = now - Math.max(waiter.since, this.#movedAt) >= this.#settings.upstreamTimeout;
      if (hasRoom || isStuck) this.#endWait(transfer, hasRoom);
    }
    this.#cancelPoll?.();
    this.#cancelPoll = this.waiting > 0 ? this.#clock.after(POLL_INTERVAL, () => this.#serve()) : undefined;
  }

  #take(transfer: Transfer, { message, size, isUrgent }: Omit<Waiter, 'end'>): boolean {
    // A body that has arrived whole without being read is a small one.
    if (message.complete) return true;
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
