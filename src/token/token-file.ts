import { randomUUID } from 'node:crypto';
import { chmodSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import type { Cancel, Clock } from '../util/clock.ts';
import { codeOf } from '../util/error-code.ts';
import type { TokenManager } from './manager.ts';
import { usableUntil } from './schedule.ts';
import type { Token } from './token.ts';

interface TokenFileOptions {
  path: string;
  mode: number;
  tokens: Pick<TokenManager, 'current' | 'ifUsable'>;
  clock: Clock;
  onError(code: string): void;
}

/** LI_TOKEN_FILE: holds a usable token and nothing else, or does not exist. */
export class TokenFile {
  readonly #options: TokenFileOptions;
  #written: Token | undefined;
  #cancelRemoval: Cancel | undefined;

  constructor(options: TokenFileOptions) {
    this.#options = options;
  }

  /** Call this whenever a token may have come, gone, or aged by more than the clock shows. */
  sync(): void {
    const { tokens, clock } = this.#options;
    const current = tokens.current();
    if (current && current !== this.#written) this.#write(current);
    if (!this.#written) return;
    this.#cancelRemoval?.();
    if (!tokens.ifUsable(this.#written)) this.remove();
    else this.#cancelRemoval = clock.after(usableUntil(this.#written) - clock.now(), () => this.remove());
  }

  remove(): void {
    this.#cancelRemoval?.();
    this.#written = undefined;
    this.#unlink(this.#options.path);
  }

  /** Written beside the file and renamed over it, so a reader never sees half a token. */
  #write(token: Token): void {
    const { path, mode, onError } = this.#options;
    const draft = `${path}.${randomUUID()}`;
    try {
      writeFileSync(draft, token.value.reveal(), { mode: 0o600, flag: 'wx' });
      // A mode that is given at creation would be cut down by the umask.
      chmodSync(draft, mode);
      renameSync(draft, path);
      this.#written = token;
    } catch (error) {
      onError(codeOf(error));
      this.#unlink(draft);
    }
  }

  #unlink(path: string): void {
    try {
      rmSync(path, { force: true });
    } catch (error) {
      this.#options.onError(codeOf(error));
    }
  }
}
