import { createHash, timingSafeEqual } from 'node:crypto';

const REDACTED = '[redacted]';

/** Text that must not be printed. It shows as `[redacted]` in strings, JSON and `util.inspect`. */
export class Secret {
  readonly #text: string;

  constructor(text: string) {
    this.#text = text;
  }

  reveal(): string {
    return this.#text;
  }

  /** Compares digests, so the time taken gives away neither content nor length. */
  matches(candidate: string): boolean {
    return timingSafeEqual(digest(this.#text), digest(candidate));
  }

  /** Enough to tell whether two machines hold the same secret. */
  fingerprint(): string {
    return `${this.#text.length} characters, sha256 ${digest(this.#text).toString('hex', 0, 3)}`;
  }

  toString(): string {
    return REDACTED;
  }

  toJSON(): string {
    return REDACTED;
  }

  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return REDACTED;
  }
}

/** A value whose file may be replaced while the sidecar runs: read `current` at each use. */
export interface Rotating<T = Secret> {
  current: T;
}

export interface Credentials {
  clientId: Rotating;
  clientSecret: Rotating;
}

/** The settings that the credentials came from, as the user wrote them, for advice. */
export interface CredentialSettings {
  names: string;
  isFile: boolean;
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}
