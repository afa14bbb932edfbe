import { constants, fstatSync, openSync, writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { codeOf } from '../util/error-code.ts';
import type { Gap, Output } from '../util/logger.ts';

/** In characters. That is some thousands of lines: enough to ride out a collector's restart. */
const BACKLOG_LENGTH = 1024 * 1024;
/** A slow reader makes room soon. A full disk or a closed pipe does not. */
const RETRY_AFTER = { slow: 10, broken: 1000 };
const LAST_WAIT = 500;
const SLOW = 'EAGAIN';
const REASONS: Record<string, string> = {
  [SLOW]: 'its reader is not keeping up',
  EPIPE: 'its reader has gone',
  ENOSPC: 'its disk is full',
  EDQUOT: 'its disk quota is used up',
  EFBIG: 'its file has reached the size limit',
};

/**
 * Standard output for the log. It never waits for the reader, and holds a bounded backlog. `process.stdout` would
 * block on a paused terminal, queue without bound for a pipe, and leave half a line on a full disk. pino's own
 * destination blocks a thread, which holds up the exit.
 */
export class LogOutput implements Output {
  readonly isTTY = isatty(1);
  readonly #stdout = withoutBlocking(process.stdout);
  readonly #stderr = withoutBlocking(process.stderr);
  readonly #backlog: string[] = [];
  #backlogLength = 0;
  /** How many bytes of the first line are out already. */
  #written = 0;
  #dropped = 0;
  #lastError = SLOW;
  #retry: NodeJS.Timeout | undefined;
  #onGap: (gap: Gap) => void = () => {};

  onGap(listener: (gap: Gap) => void): void {
    this.#onGap = listener;
  }

  write(line: string): void {
    // Once lines are dropped, all are until the backlog is out, so that the log has one gap and says where it is.
    if (this.#dropped > 0 || this.#backlogLength > BACKLOG_LENGTH) {
      if (this.#dropped++ === 0) this.#complain('log lines are being dropped');
      return;
    }
    this.#backlog.push(line);
    this.#backlogLength += line.length;
    if (!this.#retry) this.#flush();
  }

  /** Gives a slow reader a last moment, and says on standard error what is lost. */
  async close(): Promise<void> {
    const deadline = performance.now() + LAST_WAIT;
    this.#flush();
    while (this.#retry && this.#lastError === SLOW && performance.now() < deadline) {
      await new Promise((resolve) => setTimeout(resolve, RETRY_AFTER.slow));
    }
    const lost = this.#backlog.length + this.#dropped;
    if (lost > 0) this.#complain(`${lost} log lines were lost`);
  }

  #flush(): void {
    clearTimeout(this.#retry);
    this.#retry = undefined;
    try {
      for (let line = this.#backlog[0]; line; line = this.#backlog[0]) {
        const bytes = Buffer.from(line);
        while (this.#written < bytes.length) this.#written += writeSync(this.#stdout, bytes, this.#written);
        this.#written = 0;
        this.#backlogLength -= line.length;
        this.#backlog.shift();
      }
    } catch (error) {
      this.#onError(codeOf(error));
      return;
    }
    const dropped = this.#dropped;
    const reason = this.#reason();
    this.#dropped = 0;
    this.#lastError = SLOW;
    if (dropped > 0) this.#onGap({ dropped, reason });
  }

  #onError(code: string): void {
    const isNews = code !== SLOW && code !== this.#lastError;
    this.#lastError = code;
    if (isNews) this.#complain('the log is held back');
    this.#retry = setTimeout(() => this.#flush(), code === SLOW ? RETRY_AFTER.slow : RETRY_AFTER.broken).unref();
  }

  #reason(): string {
    return `standard output cannot be written: ${REASONS[this.#lastError] ?? 'the write failed'} (${this.#lastError})`;
  }

  #complain(msg: string): void {
    const line = JSON.stringify({ level: 'error', time: new Date().toISOString(), reason: this.#reason(), msg });
    try {
      writeSync(this.#stderr, `${line}\n`);
    } catch {
      // Standard error often leads to the same reader or disk. The gap is still reported once the log flows again.
    }
  }
}

/**
 * A descriptor on which a write fails instead of waiting. Node makes a pipe or socket so when its stream is first
 * used, but not a terminal, and another process on the same pipe can undo it. Linux can open both anew, for us alone.
 */
function withoutBlocking({ fd }: { fd: number }): number {
  try {
    if (!isatty(fd) && !fstatSync(fd).isFIFO()) return fd;
    return openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  } catch {
    return fd;
  }
}
