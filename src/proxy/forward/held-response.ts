import type { IncomingMessage } from 'node:http';
import { type MemoryBudget, PIECE_OVERHEAD, sizeOfFields } from '../../runtime/memory/buffer-quota.ts';

/**
 * An answer that the app gets only if no later attempt does better. It is read into memory, so that its connection
 * can serve others meanwhile. What does not fit stays in the connection.
 */
export class HeldAnswer {
  readonly #answer: IncomingMessage;
  readonly #memory: MemoryBudget;
  readonly #chunks: Buffer[] = [];
  readonly #onWhole: () => void;
  #charged = 0;

  constructor(answer: IncomingMessage, memory: MemoryBudget, onWhole: () => void) {
    this.#answer = answer;
    this.#memory = memory;
    this.#onWhole = onWhole;
    if (this.#charge(sizeOfFields(answer.rawHeaders))) answer.on('data', this.#collect).once('end', onWhole);
  }

  /** Stops reading, and gives what has been read. */
  release(): Buffer {
    this.#answer.off('data', this.#collect).off('end', this.#onWhole).pause();
    this.#memory.release('answers', this.#charged);
    this.#charged = 0;
    return Buffer.concat(this.#chunks.splice(0));
  }

  readonly #collect = (chunk: Buffer): void => {
    this.#chunks.push(chunk);
    if (!this.#charge(chunk.length + PIECE_OVERHEAD)) this.#answer.pause();
  };

  /** False when there is no room for more. */
  #charge(bytes: number): boolean {
    this.#charged += bytes;
    this.#memory.take('answers', bytes);
    return this.#charged < this.#memory.limits.heldAnswerBytesEach && this.#memory.roomFor('answers') > 0;
  }
}
