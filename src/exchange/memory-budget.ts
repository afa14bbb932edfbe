import type { Limits } from '../limits.ts';
import type { MemoryGauge } from '../process/memory-limit.ts';

/** The requests in flight, the copies of their bodies, and answers that are held back during a retry. */
type Purpose = 'requests' | 'replays' | 'answers';

/** Roughly what holding a chunk costs beyond its bytes. Without it, one-byte chunks would dodge a bound. */
export const PIECE_OVERHEAD = 256;
const STRING_OVERHEAD = 24;

const MiB = 1024 * 1024;
/** How much of the process's limit each of these leaves free. So large bodies stop first, and searches go on. */
const LEAVES_FREE = { requests: 48 * MiB, urgentBodies: 40 * MiB, otherBodies: 112 * MiB };
/** What they get however large the process is, because that hardly shrinks after a burst, and then reuses what it has. */
const AT_LEAST = { requests: 4 * MiB, urgentBodies: 48 * MiB, otherBodies: 20 * MiB };

/** The limit of the process, which all accounts share. `reserved` is what bodies under way may yet put in the kernel. */
export interface SharedMemory {
  gauge: MemoryGauge;
  reserved: number;
}

/** The memory that an account's requests share, in bytes. */
export class MemoryBudget {
  readonly used: Record<Purpose, number> = { requests: 0, replays: 0, answers: 0 };
  readonly #limits: Limits;
  /** This account's part of what accounts divide among them. */
  readonly #share: number;
  readonly #shared: SharedMemory | undefined;

  constructor(limits: Limits, share: number, shared: SharedMemory | undefined) {
    this.#shared = shared;
    this.#limits = limits;
    this.#share = share;
  }

  /**
   * Requests and the copies of their bodies draw on one total, so that both cannot be at their most together.
   * A tenth of it is always there for the copies.
   */
  roomFor(purpose: Purpose): number {
    const { requestBytesTotal: total, replayBytesTotal, heldAnswerBytesTotal } = this.#limits;
    const { requests, replays, answers } = this.used;
    if (purpose === 'requests') {
      const underLimit = Math.max(this.#left() - LEAVES_FREE.requests, AT_LEAST.requests - requests);
      return Math.min(total - Math.max(replays, total / 10) - requests, underLimit);
    }
    if (purpose === 'replays') return Math.min(replayBytesTotal * this.#share, total - requests) - replays;
    return heldAnswerBytesTotal * this.#share - answers;
  }

  /** The process is near its limit, so whatever can be let go should be. */
  get isTight(): boolean {
    return this.#left() < LEAVES_FREE.requests;
  }

  /** The kernel's buffers have really taken it there, as requests or answers that nobody has read yet can. */
  get isFlooded(): boolean {
    if (!this.#shared) return false;
    const { gauge } = this.#shared;
    const { process, buffers } = gauge.read();
    return gauge.limit - process - buffers < LEAVES_FREE.requests && buffers > LEAVES_FREE.requests / 2;
  }

  roomInKernel(isUrgent: boolean): number {
    if (!this.#shared) return Number.POSITIVE_INFINITY;
    const { gauge, reserved } = this.#shared;
    const { process, buffers } = gauge.read();
    // How much of what is reserved is in the buffers already is not known. A large body assumes that none is.
    const taken = isUrgent ? Math.max(buffers, reserved) : buffers + reserved;
    const kind = isUrgent ? 'urgentBodies' : 'otherBodies';
    return Math.max(gauge.limit - process - LEAVES_FREE[kind], AT_LEAST[kind]) - taken;
  }

  reserveInKernel(bytes: number): void {
    if (this.#shared) this.#shared.reserved += bytes;
  }

  /** This never refuses, since a chunk that has been read is in memory already. Ask `roomFor` first. */
  take(purpose: Purpose, bytes: number): void {
    this.used[purpose] += bytes;
  }

  release(purpose: Purpose, bytes: number): void {
    this.used[purpose] -= bytes;
  }

  #left(): number {
    if (!this.#shared) return Number.POSITIVE_INFINITY;
    const { gauge, reserved } = this.#shared;
    const { process, buffers } = gauge.read();
    return gauge.limit - process - Math.max(buffers, reserved);
  }
}

export function sizeOfFields(rawHeaders: string[]): number {
  let size = 0;
  for (const text of rawHeaders) size += text.length + STRING_OVERHEAD;
  return size;
}
