import type { Clock } from '../util/clock.ts';
import type { ProblemCode, ProblemReason } from '../util/problem.ts';

/** A route is degraded when so many of its last requests have failed. */
const DEGRADED = { failures: 10, ofLast: 20 };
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

/** The final outcomes of one route's requests. A success only moves counters. */
export class RouteHealth {
  readonly #clock: Clock;
  /** The latest failures, each with the number of its request. `get` is a hash of a GET's URL. */
  #failures: (Failure & { number: number; get: string | undefined })[] = [];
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

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get isDegraded(): boolean {
    return this.#isDegraded && this.#clock.now() - this.#lastAt < RECENT;
  }

  /** Undefined while there is nothing to tell. */
  get verdict(): RouteVerdict | undefined {
    const last = this.#failuresOfLast();
    const requests = Math.min(this.#count - this.#recoveredAt, DEGRADED.ofLast);
    const ofLast = { failed: last.length, requests, span: 'last', failures: last, since: this.#failingSince } as const;
    if (this.isDegraded) return { severity: 'degraded', ...ofLast };
    if (!this.#hasSucceeded && last.length > 0) return { severity: 'notice', ...ofLast };

    const from = this.#clock.now() - RECENT;
    const buckets = this.#buckets.filter(({ start }) => start > from);
    const sum = (field: 'requests' | 'failed'): number => buckets.reduce((all, bucket) => all + bucket[field], 0);
    const [failed, all] = [sum('failed'), sum('requests')];
    if (failed < NOTICE.failures || failed < NOTICE.share * all) return undefined;
    const since = this.#successesInARow === 0 ? this.#failingSince : undefined;
    const failures = this.#failures.slice(-failed);
    return { severity: 'notice', failed, requests: all, span: 'five minutes', failures, since };
  }

  succeeded(): void {
    this.#countRequest();
    this.#hasSucceeded = true;
    if (++this.#successesInARow !== SUCCESSES_TO_RECOVER) return;
    if (this.#isDegraded) this.#recoveredAt = this.#count;
    this.#isDegraded = false;
    this.#failingSince = undefined;
  }

  /** `get` tells one GET from another, and is undefined for other methods. */
  failed(failure: Failure, get: string | undefined): void {
    this.#countRequest().failed++;
    this.#successesInARow = 0;
    this.#failingSince ??= failure.at;
    if (this.#failures.push({ ...failure, number: this.#count, get }) > DEGRADED.ofLast) this.#failures.shift();
    this.#isDegraded ||= this.#isFailingMostly();
  }

  /** Drops the failures of an outage that is over, and that was reported while it lasted. */
  forgetSince(time: number): void {
    this.#failures = this.#failures.filter(({ at }) => at < time);
    for (const bucket of this.#buckets.filter(({ start }) => start + BUCKET > time)) {
      bucket.requests -= bucket.failed;
      bucket.failed = 0;
    }
    this.#isDegraded &&= this.#isFailingMostly();
    if ((this.#failingSince ?? time) >= time) this.#failingSince = undefined;
  }

  /** One broken GET that an app repeats says nothing of the route. */
  #isFailingMostly(): boolean {
    const last = this.#failuresOfLast();
    return last.length >= DEGRADED.failures && last.some(({ get }) => get === undefined || get !== last[0]?.get);
  }

  #failuresOfLast(): (Failure & { get: string | undefined })[] {
    const from = Math.max(this.#count - DEGRADED.ofLast, this.#recoveredAt);
    return this.#failures.filter(({ number }) => number > from);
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
