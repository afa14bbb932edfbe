import type { TokenManager } from '../token/manager.ts';
import { type Cancel, type Clock, Signal } from '../util/clock.ts';
import type { Diagnosis } from '../util/diagnosis.ts';
import { diagnose, isTransient, type Outcome, statusOf } from './outcome.ts';
import type { TokenTester } from './token-tester.ts';

/** Older evidence says nothing about the API's present state. */
const RECENT = 50_000;
/** The failures are over once the API has served a request and then not failed for this long. */
const CALM = 2000;
/** The app's own requests show when the API is back, unless they are all broken. So it is tested again after this long. */
const TEST_AGAIN_AFTER = 60_000;
/** Failures that span this long, with nothing served between them, are more than one broken request in a crowd. */
const OUTAGE = 200;

/** The subsite that made a call, which can make a test call. */
type Caller = { tokenManager: TokenManager; tester: TokenTester };

/** Calls in a row of which none was served. */
interface FailureStreak {
  firstAt: number;
  /** It has been known to be the API's fault. */
  wasOutage?: boolean;
  /** Starts again after a whole window without a call, since the API may have been well meanwhile. */
  since: number;
  /** The same for the failures that are retried. Broken requests before those must not shorten their window. */
  retriedSince: number | undefined;
  last: Outcome;
  lastAt: number;
  /** From the response to the test call. Those of the app's own requests are in the recent failures. */
  errorId?: string;
}

/** A streak is `suspect` until it is known to be the API's fault, and not that of some requests. */
type Health =
  | { is: 'well' }
  | { is: 'suspect'; streak: FailureStreak }
  | { is: 'failing'; streak: FailureStreak; foundAt: number }
  | { is: 'stopped' };

interface HealthEvents {
  failuresBegan(diagnosis: Diagnosis): void;
  failuresEnded(duration: number): void;
  outageEnded(since: number): void;
}

/** The one answer to "is it the API?". Failing fast, the status page, the metrics and the log all go by it. */
export class ApiHealth {
  servedAt = Number.NEGATIVE_INFINITY;
  failedAt = Number.NEGATIVE_INFINITY;
  /** The latest failure. */
  diagnosis: Diagnosis | undefined;
  /** Set from the second failure in a row until all is calm again. */
  failingSince: number | undefined;

  readonly #window: number;
  readonly #clock: Clock;
  readonly #events: HealthEvents;
  readonly #served = new Signal();
  #health: Health = { is: 'well' };
  #testedAt = Number.NEGATIVE_INFINITY;
  /** What is planned in the present state: a verdict on the streak, or the news that the trouble is over. */
  #cancelPlan: Cancel | undefined;

  constructor(window: number, clock: Clock, events: HealthEvents) {
    this.#window = window;
    this.#clock = clock;
    this.#events = events;
  }

  get state(): 'ok' | 'failing' | 'unknown' {
    const now = this.#clock.now();
    if (this.#health.is === 'failing' && now - this.failedAt < RECENT) return 'failing';
    return now - this.servedAt < RECENT ? 'ok' : 'unknown';
  }

  /** It is failing, and retries have not helped for a whole window. Whether refusals last is for `TokenValidity` to say. */
  get hasOutlastedWindow(): boolean {
    const { retriedSince = Number.POSITIVE_INFINITY } = this.#streak ?? {};
    return this.state === 'failing' && !this.diagnosis?.isRefusal && this.failedAt - retriedSince >= this.#window;
  }

  get #streak(): FailureStreak | undefined {
    return 'streak' in this.#health ? this.#health.streak : undefined;
  }

  /** In an outage, this resolves with the next call that is served. */
  outageEnd(): Promise<void> | undefined {
    const streak = this.#streak;
    return streak && streak.lastAt - streak.since >= OUTAGE ? this.#served.next() : undefined;
  }

  served(now: number): void {
    this.servedAt = now;
    if (!this.#streak) return;
    // The first request that it failed arrived before its first call did.
    if (this.#streak.wasOutage) this.#events.outageEnded(this.#streak.firstAt - this.#window);
    this.#served.fire();
    this.#become({ is: 'well' });
  }

  failed(outcome: Outcome, caller?: Caller): void {
    const health = this.#health;
    if (!diagnose(outcome) || health.is === 'stopped') return;
    const now = this.#clock.now();
    const since = (outcome.kind === 'failed' && outcome.silentSince) || now;
    const streak = this.#streak ?? { firstAt: since, since, retriedSince: undefined, last: outcome, lastAt: now };
    if (health.is === 'well' || now - streak.lastAt > RECENT) this.#become({ is: 'suspect', streak });
    if (now - streak.lastAt > this.#window) Object.assign(streak, { since, retriedSince: undefined });
    if (isTransient(outcome) || statusOf(outcome) === 429) streak.retriedSince ??= now;
    Object.assign(streak, { last: outcome, lastAt: now });
    // A 403 is most often about one document, so it is not mentioned until the test call has met it too.
    const foundAt = this.#health.is === 'failing' ? this.#health.foundAt : Number.NEGATIVE_INFINITY;
    const isFirst = health.is === 'well';
    if (statusOf(outcome) !== 403 || foundAt > Number.NEGATIVE_INFINITY)
      this.#report(outcome, isFirst ? undefined : streak.firstAt);

    if (isFirst || this.#cancelPlan || now < foundAt + TEST_AGAIN_AFTER) return;
    // The second term spares the API where the window is short or off.
    const dueAt = Math.max(streak.since + this.#window, this.#testedAt + CALM);
    this.#cancelPlan = this.#clock.after(dueAt - now, () => void this.#reachVerdict(streak, caller));
  }

  stop(): void {
    this.#become({ is: 'stopped' });
  }

  /** The only writer of the state. */
  #become(health: Health): void {
    this.#health = health;
    this.#cancelPlan?.();
    this.#cancelPlan = undefined;
    const since = this.failingSince;
    if (health.is !== 'well' || since === undefined) return;
    this.#cancelPlan = this.#clock.after(this.failedAt + CALM - this.#clock.now(), () => {
      this.#events.failuresEnded(this.failedAt - since);
      this.failingSince = undefined;
    });
  }

  /** Nothing was served for a whole window. A test call that is served ends the streak, as any call does. */
  async #reachVerdict(streak: FailureStreak, caller: Caller | undefined): Promise<void> {
    const token = caller?.tokenManager.current();
    const mayBeTheRequest = streak.last.kind !== 'not sent' && statusOf(streak.last) !== 429;
    let test: Outcome | undefined;
    if (token && caller?.tester.isUsable && mayBeTheRequest) {
      this.#testedAt = this.#clock.now();
      test = (await caller.tester.test(token, streak.since)).outcome;
    }
    if (this.#streak !== streak) return;

    const failedTest = test && diagnose(test) ? test : undefined;
    // An API that says that the token has been revoked meanwhile is working. A 403 counts only if the test call gets it.
    const isApiWell = failedTest
      ? failedTest.kind === 'refused' && streak.last.kind !== 'refused'
      : statusOf(streak.last) === 403;
    this.#become(isApiWell ? { is: 'well' } : { is: 'failing', streak, foundAt: this.#clock.now() });
    streak.wasOutage ||= !isApiWell;
    streak.errorId = failedTest && 'errorId' in failedTest ? failedTest.errorId : undefined;
    if (failedTest && !isApiWell) this.#report(failedTest, streak.firstAt);
  }

  /** `since` is given once it is more than a stray failure. */
  #report(outcome: Outcome, since: number | undefined): void {
    const now = this.#clock.now();
    if (now - this.failedAt > RECENT && this.#streak?.firstAt !== this.failingSince) this.failingSince = undefined;
    this.failedAt = now;
    this.diagnosis = diagnose(outcome, this.#streak?.errorId);
    if (since === undefined || this.failingSince !== undefined || !this.diagnosis) return;
    this.failingSince = since;
    this.#events.failuresBegan(this.diagnosis);
  }
}
