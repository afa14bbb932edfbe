import type { Clock } from '../../util/clock.ts';
import type { MemoryGauge } from './gauge.ts';

const MiB = 1024 * 1024;

/**
 * What happens near the memory limit. An action begins when less than `free` is left. A process hardly shrinks after a
 * burst, and then reuses what it has, so each action `spares` a little: otherwise it might never end.
 */
const ACTIONS = {
  /** Keeps no further connections of the app's. Spares this many. */
  close: { free: 64 * MiB, spares: 64 },
  /** Refuses new requests. Spares this many in flight. */
  refuse: { free: 48 * MiB, spares: 32 },
  /** Cuts the transfers that hold the most, stalled ones first. Spares this many bytes in the kernel's buffers. */
  cut: { free: 48 * MiB, spares: 8 * MiB },
};
export type MemoryAction = keyof typeof ACTIONS;
export const MEMORY_ACTIONS = Object.keys(ACTIONS) as MemoryAction[];

/** Under a smaller limit than this, the table's `free` shrinks with the limit. */
const FULL_SIZE_FROM = 256 * MiB;
/** Reading the gauge takes some tens of microseconds, and little can change in this time. */
const FRESH_FOR = 10;
/** Kubernetes and Docker can change the limit of a running container. */
const LIMIT_FRESH_FOR = 1000;
/** Buffers also fill while no piece passes, so the gauge is looked at this often while there is a transfer. */
const WATCH_INTERVAL = 50;
const STALLED_AFTER = 500;
/** Cutting a transfer that has moved less than this would free next to nothing. */
const SMALL_TRANSFER = 64 * 1024;

/** The bodies of one request and its response. */
export interface Transfer {
  readonly bytesMoved: number;
  /** Resets both its connections, which frees their buffers at once. */
  cut(): void;
}

/** Keeps the process under its memory limit, by measured use alone. Well under the limit, and without one, it does nothing. */
export class MemoryPressure {
  readonly #gauge: MemoryGauge | undefined;
  readonly #clock: Clock;
  /** When each last moved. */
  readonly #transfers = new Map<Transfer, number>();
  #use = { process: 0, buffers: 0 };
  #readAt = Number.NEGATIVE_INFINITY;
  #limit = Number.POSITIVE_INFINITY;
  #limitReadAt = Number.NEGATIVE_INFINITY;
  #watch: NodeJS.Timeout | undefined;

  constructor(gauge: MemoryGauge | undefined, clock: Clock) {
    this.#gauge = gauge;
    this.#clock = clock;
  }

  /** Whether the action is due, for someone who has `amount` of what it spares. */
  callsFor(action: MemoryAction, amount: number): boolean {
    return amount >= ACTIONS[action].spares && this.#isShortOf(ACTIONS[action].free);
  }

  /** A piece of a body has passed. */
  moved(transfer: Transfer): void {
    if (!this.#gauge || transfer.bytesMoved <= SMALL_TRANSFER) return;
    this.#transfers.set(transfer, this.#clock.now());
    this.#watch ??= setInterval(() => this.#relieve(), WATCH_INTERVAL).unref();
    this.#relieve();
  }

  ended(transfer: Transfer): void {
    if (!this.#transfers.delete(transfer) || this.#transfers.size > 0) return;
    clearInterval(this.#watch);
    this.#watch = undefined;
  }

  /** The kernel does not tell what one socket holds. What has passed is the best guess, and each cut is measured. */
  #relieve(): void {
    const isDue = (): boolean => this.#isShortOf(ACTIONS.cut.free) && this.#use.buffers >= ACTIONS.cut.spares;
    if (!isDue()) return;
    const stalledFrom = this.#clock.now() - STALLED_AFTER;
    const worstFirst = [...this.#transfers].sort(
      ([a, aMovedAt], [b, bMovedAt]) =>
        Number(bMovedAt < stalledFrom) - Number(aMovedAt < stalledFrom) || b.bytesMoved - a.bytesMoved,
    );
    for (const [transfer] of worstFirst) {
      this.ended(transfer);
      transfer.cut();
      this.#readAt = Number.NEGATIVE_INFINITY;
      if (!isDue()) return;
    }
  }

  #isShortOf(free: number): boolean {
    if (!this.#gauge) return false;
    const now = this.#clock.now();
    if (now - this.#limitReadAt >= LIMIT_FRESH_FOR) [this.#limit, this.#limitReadAt] = [this.#gauge.limit, now];
    const limit = this.#limit;
    if (limit === Number.POSITIVE_INFINITY) return false;
    if (now - this.#readAt >= FRESH_FOR) [this.#use, this.#readAt] = [this.#gauge.read(), now];
    return limit - this.#use.process - this.#use.buffers < free * Math.min(limit / FULL_SIZE_FROM, 1);
  }
}
