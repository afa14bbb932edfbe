const AT_START = 100;
/** What a busy sidecar can save up, for a short outage that catches many requests. */
const MAX_SAVED = 1000;
const FOR_EACH_REQUEST = 0.25;
/** For this long, a failed retry speaks for the other requests that are waiting. */
const FAILURE_COUNTS_FOR = 250;
/** While nothing is served, so many retries at once are enough to find out when that changes. */
const MAX_PROBES = 4;

export type RetryState = 'free' | 'others are trying' | 'all in use' | 'spent';

/** Holds an account's failed retries to a quarter of its requests, plus a hundred. One that is served costs nothing. */
export class RetryBudget {
  #left = AT_START;
  #underWay = 0;
  #failedAt = Number.NEGATIVE_INFINITY;

  /** A request that is unlikely to succeed leaves a reserve for the others. */
  stateFor(isLikelyBroken: boolean, now: number, api: { servedAt: number; failedAt: number }): RetryState {
    if (this.#left < (isLikelyBroken ? AT_START / 2 : 1)) return 'spent';
    if (this.#underWay + 1 > this.#left) return 'all in use';
    const hasJustFailed = this.#failedAt > api.servedAt && now - this.#failedAt < FAILURE_COUNTS_FOR;
    return hasJustFailed || (api.failedAt > api.servedAt && this.#underWay >= MAX_PROBES)
      ? 'others are trying'
      : 'free';
  }

  refill(): void {
    this.#left = Math.min(this.#left + FOR_EACH_REQUEST, MAX_SAVED);
  }

  begin(): void {
    this.#underWay++;
  }

  /** `failedAt` is undefined for a retry that got through, or was not sent after all. */
  end(failedAt: number | undefined): void {
    this.#underWay--;
    if (failedAt === undefined) return;
    this.#left--;
    this.#failedAt = failedAt;
  }
}
