import type { ClientRequest, IncomingMessage } from 'node:http';
import { flushHead, trailersOf } from './headers.ts';

/** Roughly what holding a chunk costs beyond its bytes. Without it, one-byte chunks would dodge the bound. */
const CHUNK_OVERHEAD = 256;

/** The memory that all of an account's requests together may hold for replays. */
export interface ReplayMemory {
  readonly limit: number;
  used: number;
}

/** Streams a request's body to the API, and keeps a copy for a replay as long as that fits. */
export class RequestBody {
  readonly #source: IncomingMessage;
  readonly #memory: ReplayMemory;
  #room: number;
  #kept: Buffer[] | undefined = [];
  #charged = 0;
  #isRead = false;
  #isWhole: boolean;
  #sink: { request: ClientRequest; onProgress(): void } | undefined;

  constructor(source: IncomingMessage, memory: ReplayMemory, limit: number) {
    this.#source = source;
    this.#memory = memory;
    this.#room = limit;
    const length = Number(source.headers['content-length'] ?? 0);
    this.#isWhole = length === 0 && !source.headers['transfer-encoding'];
    if (length > limit) this.forget();
  }

  /** All that has been read so far can be sent again. */
  get isKept(): boolean {
    return this.#kept !== undefined;
  }

  get waitsForApp(): boolean {
    return this.#sink !== undefined && !this.#isWhole && !this.#source.isPaused();
  }

  /** Sends what was kept, and then the rest as it comes. */
  sendTo(request: ClientRequest, onProgress: () => void): void {
    for (const chunk of this.#kept ?? []) request.write(chunk);
    if (this.#isWhole) {
      this.#end(request);
      return;
    }
    this.#sink = { request, onProgress };
    flushHead(request);
    request.on('drain', () => {
      onProgress();
      if (this.#sink?.request === request) this.#source.resume();
    });
    if (!this.#isRead) this.#source.on('data', (chunk) => this.#pass(chunk)).on('end', () => this.#finish());
    this.#isRead = true;
    this.#source.resume();
  }

  /** Holds the rest back for the next attempt. */
  detach(): void {
    if (this.#sink) this.#source.pause();
    this.#sink = undefined;
  }

  forget(): void {
    this.#memory.used -= this.#charged;
    this.#charged = 0;
    this.#kept = undefined;
  }

  /** Reads the rest to waste: many clients look at the answer only after they have sent everything. */
  discard(): void {
    this.forget();
    if (this.#isRead) this.#source.resume();
  }

  #pass(chunk: Buffer): void {
    const cost = chunk.length + CHUNK_OVERHEAD;
    this.#room -= chunk.length;
    if (this.#kept && this.#room >= 0 && this.#memory.used + cost <= this.#memory.limit) {
      this.#kept.push(chunk);
      this.#charged += cost;
      this.#memory.used += cost;
    } else {
      this.forget();
    }
    this.#sink?.onProgress();
    if (this.#sink?.request.write(chunk) === false) this.#source.pause();
  }

  #finish(): void {
    this.#isWhole = true;
    this.#sink?.onProgress();
    if (this.#sink) this.#end(this.#sink.request);
  }

  #end(request: ClientRequest): void {
    if (this.#source.rawTrailers.length > 0) request.addTrailers(trailersOf(this.#source));
    request.end();
  }
}
