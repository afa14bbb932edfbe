import { randomUUID } from 'node:crypto';
import { chmodSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { codeOf } from '../errors/error-code.ts';
import type { Cancel, Clock } from '../time/clock.ts';
import { usableUntil } from './schedule.ts';
import type { Token } from './token.ts';

/** LI_TOKEN_FILE: holds a usable token and nothing else, or does not exist. */
export class TokenFile {
  readonly #path: string;
  readonly #mode: number;
  readonly #clock: Clock;
  readonly #onError: (code: string) => void;
  #token: Token | undefined;
  #cancelRemoval: Cancel | undefined;

  constructor(path: string, mode: number, clock: Clock, onError: (code: string) => void) {
    this.#path = path;
    this.#mode = mode;
    this.#clock = clock;
    this.#onError = onError;
  }

  /** Written beside the file and renamed over it, so a reader never sees half a token. */
  write(token: Token): void {
    const draft = `${this.#path}.${randomUUID()}`;
    try {
      writeFileSync(draft, token.value.reveal(), { mode: 0o600, flag: 'wx' });
      // A mode that is given at creation would be cut down by the umask.
      chmodSync(draft, this.#mode);
      renameSync(draft, this.#path);
    } catch (error) {
      this.#onError(codeOf(error));
      this.#unlink(draft);
      return;
    }
    this.#token = token;
    this.removeAtExpiry();
  }

  /** Call this again when the token has aged by more than the clock shows. */
  removeAtExpiry(): void {
    if (!this.#token) return;
    this.#cancelRemoval?.();
    this.#cancelRemoval = this.#clock.after(usableUntil(this.#token) - this.#clock.now(), () => this.remove());
  }

  remove(): void {
    this.#cancelRemoval?.();
    this.#unlink(this.#path);
  }

  #unlink(path: string): void {
    try {
      rmSync(path, { force: true });
    } catch (error) {
      this.#onError(codeOf(error));
    }
  }
}
