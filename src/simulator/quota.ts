export const LIMIT_KINDS = ['sliding', 'fixed', 'bucket'] as const;

/** The ways in which a vendor may count. Nobody knows which of them the real one uses. */
export interface QuotaRules {
  rateLimit: { requests: number; seconds: number } | null;
  limitKind: (typeof LIMIT_KINDS)[number];
  /** The most that a token bucket saves up. */
  burst: number;
  maxConcurrent: number | null;
}

/** Counts calls as a vendor would. A call that is turned away does not count. Times are in milliseconds. */
export class VendorQuota {
  readonly #rules: QuotaRules;
  readonly #now: () => number;
  #admittedAt: number[] = [];
  /** When the token bucket will be full again. */
  #fullAt = Number.NEGATIVE_INFINITY;
  #underWay = 0;

  constructor(rules: QuotaRules, now: () => number) {
    this.#rules = rules;
    this.#now = now;
  }

  /** How long until there is room. With 0, the call is counted, and `end` must follow. */
  admit(): number {
    const { rateLimit, limitKind, maxConcurrent } = this.#rules;
    if (maxConcurrent && this.#underWay >= maxConcurrent) return 1000;
    const { requests = 0, seconds = 0 } = rateLimit ?? {};
    const take = limitKind === 'bucket' ? this.#takeToken : this.#takeSlot;
    const wait = rateLimit ? take.call(this, requests, seconds * 1000) : 0;
    if (wait === 0) this.#underWay++;
    return wait;
  }

  end(): void {
    this.#underWay--;
  }

  #takeSlot(requests: number, period: number): number {
    const now = this.#now();
    const isFixed = this.#rules.limitKind === 'fixed';
    const lapsesAt = (at: number): number => (isFixed ? at - (at % period) : at) + period;
    this.#admittedAt = this.#admittedAt.filter((at) => lapsesAt(at) > now);
    if (this.#admittedAt.length >= requests) return lapsesAt(this.#admittedAt[0] ?? now) - now;
    this.#admittedAt.push(now);
    return 0;
  }

  #takeToken(requests: number, period: number): number {
    const now = this.#now();
    const refill = period / requests;
    const wait = this.#fullAt - (this.#rules.burst - 1) * refill - now;
    if (wait > 0) return wait;
    this.#fullAt = Math.max(this.#fullAt, now) + refill;
    return 0;
  }
}
