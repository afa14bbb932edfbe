import type { Socket } from 'node:net';
import { Problem } from '../errors/problem.ts';
import type { Cancel, Clock } from '../time/clock.ts';
import type { MemoryBudget } from './memory-budget.ts';

const KiB = 1024;
/** A body up to `free` fits in the reader's own buffer. One up to `small` may be a search. The kernel holds about `most` of any. */
const SIZE = { free: 64 * KiB, small: 512 * KiB, most: 8192 * KiB };
/** The kernel does not tell when an app has read what it held. */
const POLL_INTERVAL = 100;

/** The body of one request and of its answer, which the kernel holds for as long as the other side does not read. */
export class Transfer {
  /** Set while it waits for room. Ends when there is some, or when the transfer is over. */
  waiting: { size: number; since: number; over: Promise<void>; end(): void } | undefined;
  reserved = 0;
  readonly refuse: (problem: Problem) => void;
  readonly #transfers: Transfers;
  #passed = 0;
  /** The rest of a body may still be read to waste after the end. */
  #isOver = false;

  constructor(transfers: Transfers, refuse: (problem: Problem) => void) {
    this.#transfers = transfers;
    this.refuse = refuse;
  }

  /** A body of this length is about to pass. */
  expect(length: number): void {
    const size = Math.min(length, SIZE.most);
    if (size > Math.max(this.reserved, SIZE.free) && !this.waiting && !this.#isOver)
      this.#transfers.reserve(this, size);
  }

  /** Without room, the socket that the piece goes to is corked, and so holds up the source as a slow reader does. */
  pass(piece: Buffer, to: Socket | null): void {
    this.#passed += piece.length;
    if (this.#passed > Math.max(this.reserved, SIZE.free))
      this.expect(this.#passed > SIZE.small ? SIZE.most : SIZE.small);
    if (!this.waiting || !to) return;
    to.cork();
    void this.waiting.over.then(() => to.uncork());
  }

  end(): void {
    this.#isOver = true;
    this.#transfers.release(this);
  }
}

/** Under a memory limit, lets an account's large bodies pass as far as there is room, and keeps the others waiting in order. */
export class Transfers {
  readonly #memory: MemoryBudget;
  readonly #settings: { maxConnections: number; upstreamTimeout: number };
  readonly #clock: Clock;
  readonly #waiting = new Set<Transfer>();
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

  reserve(transfer: Transfer, size: number): void {
    this.#set(transfer, 0);
    // One that waits holds a connection to the API and its buffers, and must leave searches enough of both.
    const isCrowded = this.#waiting.size >= this.#settings.maxConnections / 2 || !this.#fits(SIZE.small);
    if (this.#mayPass(transfer, size)) this.#set(transfer, size);
    else if (isCrowded && size > SIZE.small) transfer.refuse(noRoom());
    else this.#keepWaiting(transfer, size);
  }

  release(transfer: Transfer): void {
    this.#set(transfer, 0);
    if (this.#waiting.size > 0) this.#serve();
  }

  #keepWaiting(transfer: Transfer, size: number): void {
    let end = (): void => {};
    const over = new Promise<void>((resolve) => {
      end = resolve;
    });
    transfer.waiting = { size, since: this.#clock.now(), over, end };
    this.#waiting.add(transfer);
    this.#cancelPoll ??= this.#clock.after(POLL_INTERVAL, () => this.#serve());
  }

  #serve(): void {
    const now = this.#clock.now();
    for (const transfer of this.#waiting) {
      const { size = 0, since = now } = transfer.waiting ?? {};
      if (this.#mayPass(transfer, size)) {
        this.#set(transfer, size);
        if (size > SIZE.small) this.#movedAt = now;
      } else if (now - Math.max(since, this.#movedAt) >= this.#settings.upstreamTimeout) {
        transfer.refuse(noRoom());
        this.#set(transfer, 0);
      }
    }
    this.#cancelPoll?.();
    this.#cancelPoll = this.#waiting.size > 0 ? this.#clock.after(POLL_INTERVAL, () => this.#serve()) : undefined;
  }

  /** Only a small body may overtake, or a stream of middling ones could keep the largest waiting for ever. */
  #mayPass(transfer: Transfer, size: number): boolean {
    const [first = transfer] = this.#waiting;
    return (first === transfer || size <= SIZE.small) && this.#fits(size);
  }

  #fits(size: number): boolean {
    return size <= this.#memory.roomInKernel(size <= SIZE.small);
  }

  #set(transfer: Transfer, size: number): void {
    this.#memory.reserveInKernel(size - transfer.reserved);
    transfer.reserved = size;
    transfer.waiting?.end();
    transfer.waiting = undefined;
    this.#waiting.delete(transfer);
  }
}

function noRoom(): Problem {
  const detail =
    'The memory limit leaves no room for another large body. Read each answer as it comes, fetch fewer at once, or raise the limit.';
  return new Problem('overloaded', detail, { retryAfter: 1000 });
}
