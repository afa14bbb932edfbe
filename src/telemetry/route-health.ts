import type { Clock } from '../util/clock.ts';
import type { ProblemCode, ProblemReason } from '../util/problem.ts';

/** A route is degraded when so many of its last requests have failed. */
const DEGRADED = { failures: 10, ofLast: 20 };
/** So many of those must differ from the commonest URL: one broken request that is repeated says nothing of the route. */
const OTHER_FAILURES = 3;
const SUCCESSES_TO_RECOVER = 5;
/** Fewer failures are worth a notice, from this many and this share on. */
const NOTICE = { failures: 3, share: 0.05 };
/** What the counts for a notice cover, and for how long a quiet route stays degraded. */
export const RECENT = 300_000;
const BUCKET = 10_000;

/** What the app got, when that was a failure. */
export interface Failure {
  status: number;
  /** The sidecar's own error. */
  code?: ProblemCode;
  reason?: ProblemReason;
  /** What was wrong with a response whose status does not show it. */
  fault?: 'redirect' | 'web page' | 'broken off';
  /** When the request arrived. */
  at: number;
}

export interface RouteVerdict {
  severity: 'degraded' | 'notice';
  /** Of `requests`, which are the last few or those of five minutes. */
  failed: number;
  requests: number;
  span: 'last' | 'five minutes';
  /** The latest of those failures. */
  failures: readonly Failure[];
  since: number | undefined;
}

/** A failure with the number of its request. `urlHash` tells one request from another, and is undefined if it may have a body. */
type Numbered = Failure & { number: number; urlHash: string | undefined };

/** The final outcomes of one route's requests. A success only moves counters. */
export class RouteHealth {
  readonly #clock: Clock;
  #failures: Numbered[] = [];
  readonly #buckets = Array.from({ length: RECENT / BUCKET }, () => ({ start: -RECENT, requests: 0, failed: 0 }));
  #count = 0;
  /** The requests up to this number no longer count among the last few: the route has recovered from them. */
  #recoveredAt = 0;
  #successesInARow = 0;
  #hasSucceeded = false;
  #lastAt = Number.NEGATIVE_INFINITY;
  #isDegraded = false;
  /** The first failure since the route last worked well. */
  #failingSince: number | undefined;
  /**
   * An outage that seems to be over. Its failures are left out, and are dropped once the route has recovered. If the
   * route fails again first, they count again: one call that got through, perhaps on another route, had not ended it.
   */
  #pastOutage: { since: number; endedAt: number } | 'relapsed' | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get isDegraded(): boolean {
    const isExcused = Number.isFinite(this.#countsUntil) && !isFailingMostly(this.#failuresOfLast());
    return this.#isDegraded && !isExcused && this.#clock.now() - this.#lastAt < RECENT;
  }

  /** Undefined while there is nothing to tell. */
  get verdict(): RouteVerdict | undefined {
    const last = this.#failuresOfLast();
    const requests = Math.min(this.#count - this.#recoveredAt, DEGRADED.ofLast);
    const ofLast = { failed: last.length, requests, span: 'last', failures: last, since: this.#failingSince } as const;
    if (this.isDegraded) return { severity: 'degraded', ...ofLast };
    if (!this.#hasSucceeded && last.length > 0) return { severity: 'notice', ...ofLast };

    let [failed, all] = [0, 0];
    for (const bucket of this.#buckets.filter(({ start }) => start > this.#clock.now() - RECENT)) {
      const isExcused = bucket.start + BUCKET > this.#countsUntil;
      failed += isExcused ? 0 : bucket.failed;
      all += bucket.requests - (isExcused ? bucket.failed : 0);
    }
    if (failed < NOTICE.failures || failed < NOTICE.share * all) return undefined;
    const since = this.#successesInARow === 0 ? this.#failingSince : undefined;
    const failures = this.#failures.filter(({ at }) => at < this.#countsUntil).slice(-failed);
    return { severity: 'notice', failed, requests: all, span: 'five minutes', failures, since };
  }

  succeeded(): void {
    this.#countRequest();
    this.#hasSucceeded = true;
    if (++this.#successesInARow !== SUCCESSES_TO_RECOVER) return;
    if (this.#isDegraded) this.#recoveredAt = this.#count;
    this.#startAfresh();
  }

  failed(failure: Failure, urlHash: string | undefined): void {
    const outage = this.#pastOutage;
    // A request that arrived during the outage is part of it, and one long after it is a new fault.
    if (typeof outage === 'object' && failure.at >= outage.endedAt + RECENT) this.#startAfresh();
    else if (typeof outage === 'object' && failure.at >= outage.endedAt) this.#pastOutage = 'relapsed';
    this.#countRequest().failed++;
    this.#successesInARow = 0;
    this.#failingSince ??= failure.at;
    if (this.#failures.push({ ...failure, number: this.#count, urlHash }) > DEGRADED.ofLast) this.#failures.shift();
    const last = this.#failuresOfLast();
    this.#isDegraded = isFailingMostly(last) || (this.#isDegraded && areVaried(last));
  }

  /** The requests that arrived from `since` on failed for a cause that was reported while it lasted, and that is gone. */
  outageEnded(since: number): void {
    if (this.#pastOutage === 'relapsed' || !this.#failures.some(({ at }) => at >= since)) return;
    this.#pastOutage = { since: Math.min(since, this.#countsUntil), endedAt: this.#clock.now() };
  }

  get #countsUntil(): number {
    return typeof this.#pastOutage === 'object' ? this.#pastOutage.since : Number.POSITIVE_INFINITY;
  }

  #startAfresh(): void {
    const since = this.#countsUntil;
    this.#pastOutage = undefined;
    this.#failures = this.#failures.filter(({ at }) => at < since);
    for (const bucket of this.#buckets.filter(({ start }) => start + BUCKET > since)) {
      bucket.requests -= bucket.failed;
      bucket.failed = 0;
    }
    this.#isDegraded = false;
    this.#failingSince = undefined;
  }

  #failuresOfLast(): Numbered[] {
    const from = Math.max(this.#count - DEGRADED.ofLast, this.#recoveredAt);
    return this.#failures.filter(({ number, at }) => number > from && at < this.#countsUntil);
  }

  #countRequest(): { failed: number } {
    const now = this.#clock.now();
    const index = Math.floor(now / BUCKET);
    const bucket = this.#buckets[index % this.#buckets.length] as { start: number; requests: number; failed: number };
    if (bucket.start !== index * BUCKET) Object.assign(bucket, { start: index * BUCKET, requests: 0, failed: 0 });
    bucket.requests++;
    this.#count++;
    this.#isDegraded &&= now - this.#lastAt < RECENT;
    this.#lastAt = now;
    return bucket;
  }
}

function isFailingMostly(failures: Numbered[]): boolean {
  return failures.length >= DEGRADED.failures && areVaried(failures);
}

function areVaried(failures: Numbered[]): boolean {
  const repeatsOf = ({ urlHash }: Numbered): number =>
    failures.filter((each) => urlHash && each.urlHash === urlHash).length;
  return failures.length - Math.max(0, ...failures.map(repeatsOf)) >= OTHER_FAILURES;
}
