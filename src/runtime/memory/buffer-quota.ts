import type { Limits } from '../../util/limits.ts';

/** The requests in flight, the copies of their bodies, and responses that are held back during a retry. */
type Purpose = 'requests' | 'replays' | 'responses';

/** Roughly what holding a chunk costs beyond its bytes. Without it, one-byte chunks would dodge a bound. */
export const PIECE_OVERHEAD = 256;
const STRING_OVERHEAD = 24;

/** Counts the bytes that an account's requests hold, against fixed totals. It applies with or without a memory limit. */
export class BufferQuota {
  readonly used: Record<Purpose, number> = { requests: 0, replays: 0, responses: 0 };
  readonly limits: Limits;
  /** This account's part of what accounts divide among them. */
  readonly #share: number;

  constructor(limits: Limits, share: number) {
    this.limits = limits;
    this.#share = share;
  }

  /**
   * Requests and the copies of their bodies draw on one total, so that both cannot be at their most together.
   * A tenth of it is always there for the copies.
   */
  roomFor(purpose: Purpose): number {
    const { requestBytesTotal: total, replayBytesTotal, heldResponseBytesTotal } = this.limits;
    const { requests, replays, responses } = this.used;
    if (purpose === 'requests') return total - Math.max(replays, total / 10) - requests;
    if (purpose === 'replays') return Math.min(replayBytesTotal * this.#share, total - requests) - replays;
    return heldResponseBytesTotal * this.#share - responses;
  }

  /** This never refuses, since a chunk that has been read is in memory already. Ask `roomFor` first. */
  take(purpose: Purpose, bytes: number): void {
    this.used[purpose] += bytes;
  }

  release(purpose: Purpose, bytes: number): void {
    this.used[purpose] -= bytes;
  }
}

export function sizeOfHeaders(rawHeaders: string[]): number {
  let size = 0;
  for (const text of rawHeaders) size += text.length + STRING_OVERHEAD;
  return size;
}
