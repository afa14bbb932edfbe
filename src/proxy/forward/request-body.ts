import type { ClientRequest, IncomingMessage } from 'node:http';
import { type BufferQuota, PIECE_OVERHEAD } from '../../runtime/memory/buffer-quota.ts';
import { flushHead, trailersOf } from '../headers/headers.ts';

/** How long a failed write waits for a response that may have come before it. */
const TIME_TO_READ = 100;

/** Streams a request's body to the API, and keeps a copy for a replay as long as that fits. */
export class RequestBody {
  readonly #source: IncomingMessage;
  readonly #memory: BufferQuota;
  #room: number;
  #kept: Buffer[] | undefined = [];
  #charged = 0;
  #isRead = false;
  #wasSent = false;
  #isWhole = false;
  #sink: { request: ClientRequest; onProgress(bytes?: number): void } | undefined;

  /** Undefined for a request without a body. */
  static of(source: IncomingMessage, memory: BufferQuota): RequestBody | undefined {
    const { 'content-length': length, 'transfer-encoding': coding } = source.headers;
    return coding || Number(length) > 0 ? new RequestBody(source, memory) : undefined;
  }

  constructor(source: IncomingMessage, memory: BufferQuota) {
    this.#source = source;
    this.#memory = memory;
    this.#room = memory.limits.replayBytesEach;
    if (Number(source.headers['content-length']) > this.#room) this.forget();
  }

  /** Nothing has been sent yet, or all that was sent has been kept. */
  get canBeSent(): boolean {
    return !this.#wasSent || this.#isKept;
  }

  get #isKept(): boolean {
    return this.#kept !== undefined && this.#room >= 0;
  }

  get waitsForApp(): boolean {
    return this.#sink !== undefined && !this.#isWhole && !this.#source.isPaused();
  }

  /** For a request that has to wait: behind an unread body, the app's hang-up would go unnoticed. */
  readAhead(): void {
    if (!this.#sink && !this.#isWhole && this.#mayReadAhead()) this.#read();
  }

  /** Sends what was kept, and then the rest as it comes. */
  sendTo(request: ClientRequest, onProgress: (bytes?: number) => void): void {
    this.#wasSent = true;
    deferWriteErrors(request);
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
    this.#read();
  }

  /** Holds the rest back for the next attempt. */
  detach(): void {
    if (this.#sink) this.#source.pause();
    this.#sink = undefined;
  }

  forget(): void {
    this.#memory.release('replays', this.#charged);
    this.#charged = 0;
    this.#kept = undefined;
  }

  /** Reads the rest to waste: many clients look at the response only after they have sent everything. */
  discard(): void {
    this.forget();
    if (this.#isRead) this.#source.resume();
  }

  #read(): void {
    if (!this.#isRead) this.#source.on('data', (chunk) => this.#pass(chunk)).on('end', () => this.#finish());
    this.#isRead = true;
    this.#source.resume();
  }

  #pass(chunk: Buffer): void {
    const memory = this.#memory;
    const cost = chunk.length + PIECE_OVERHEAD;
    this.#room -= chunk.length;
    // What is read ahead has gone nowhere yet, so it is kept in any case, and the reading stops instead.
    if (this.#sink && (this.#room < 0 || cost > memory.roomFor('replays'))) this.forget();
    if (this.#kept) {
      this.#kept.push(chunk);
      this.#charged += cost;
      memory.take('replays', cost);
    }
    if (this.#sink) {
      if (!this.#sink.request.write(chunk)) this.#source.pause();
      this.#sink.onProgress(chunk.length);
    } else if (this.#kept && !this.#mayReadAhead()) {
      this.#source.pause();
    }
  }

  /** Half of the memory stays free for requests that are under way. */
  #mayReadAhead(): boolean {
    return this.#isKept && this.#memory.used.replays < this.#memory.roomFor('replays');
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

/**
 * A server that refuses an upload may answer and close at once. Node gives the socket up on the failed write, with
 * that response, a 401 perhaps, still unread. This holds the write's error back until the response has been read.
 * Node has no public way to do that. A test in replay.test.js fails if it stops working: "…closes without reading it".
 */
function deferWriteErrors({ socket }: ClientRequest): void {
  if (!socket || Object.hasOwn(socket, '_write')) return;
  type Done = (error?: Error | null) => void;
  const late =
    (done: Done): Done =>
    (error) =>
      error ? setTimeout(done, TIME_TO_READ, error) : done();
  const { _write, _writev } = socket;
  socket._write = (chunk, encoding, done) => _write.call(socket, chunk, encoding, late(done));
  socket._writev = (chunks, done) => _writev?.call(socket, chunks, late(done));
}
