import type { IncomingMessage } from 'node:http';
import { type BufferQuota, PIECE_OVERHEAD, sizeOfHeaders } from '../../runtime/memory/buffer-quota.ts';

/**
 * A response that the app gets only if no later attempt does better. It is read into memory, so that its connection
 * can serve others meanwhile. What does not fit stays in the connection.
 */
export class HeldResponse {
  readonly #response: IncomingMessage;
  readonly #memory: BufferQuota;
  readonly #chunks: Buffer[] = [];
  readonly #onWhole: () => void;
  #charged = 0;

  constructor(response: IncomingMessage, memory: BufferQuota, onWhole: () => void) {
    this.#response = response;
    this.#memory = memory;
    this.#onWhole = onWhole;
    if (this.#charge(sizeOfHeaders(response.rawHeaders))) response.on('data', this.#collect).once('end', onWhole);
  }

  /** Stops reading, and gives what has been read. */
  release(): Buffer {
    this.#response.off('data', this.#collect).off('end', this.#onWhole).pause();
    this.#memory.release('responses', this.#charged);
    this.#charged = 0;
    return Buffer.concat(this.#chunks.splice(0));
  }

  readonly #collect = (chunk: Buffer): void => {
    this.#chunks.push(chunk);
    if (!this.#charge(chunk.length + PIECE_OVERHEAD)) this.#response.pause();
  };

  /** False when there is no room for more. */
  #charge(bytes: number): boolean {
    this.#charged += bytes;
    this.#memory.take('responses', bytes);
    return this.#charged < this.#memory.limits.heldResponseBytesEach && this.#memory.roomFor('responses') > 0;
  }
}
