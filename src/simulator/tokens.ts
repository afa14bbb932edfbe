import { randomBytes } from 'node:crypto';

/** Dead tokens are remembered for a while, to tell "expired" from "unknown". */
const MAX_TOKENS = 10_000;

/** The tokens that the simulator has issued. */
export class Tokens {
  readonly #issued = new Map<string, { subsite: string; knownAt: number; expiresAt: number }>();

  issue(subsite: string, lifetime: number, lag = 0): string {
    const token = randomBytes(32).toString('base64url');
    const now = performance.now();
    this.#issued.set(token, { subsite, knownAt: now + lag * 1000, expiresAt: now + lifetime * 1000 });
    if (this.#issued.size > MAX_TOKENS) this.#issued.delete(this.#issued.keys().next().value as string);
    return token;
  }

  /** Those of one subsite, or all. */
  revoke(subsite?: string): void {
    for (const [token, issued] of this.#issued) {
      if (subsite === undefined || subsite === issued.subsite) this.#issued.delete(token);
    }
  }

  classify(token: string, subsite: string): 'valid' | 'expired' | 'unknown' {
    const issued = this.#issued.get(token);
    if (issued?.subsite !== subsite || performance.now() < issued.knownAt) return 'unknown';
    return performance.now() < issued.expiresAt ? 'valid' : 'expired';
  }
}
