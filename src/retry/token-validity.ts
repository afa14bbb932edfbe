import type { TokenManager } from '../token/manager.ts';
import type { Token } from '../token/token.ts';
import type { ApiHealth } from './api-health.ts';
import { ForcedRenewals } from './forced-renewals.ts';
import { isServed, isTransient, type Outcome, type ResponseOutcome, statusOf } from './outcome.ts';
import { isGood, type TesterOptions, TokenTester } from './token-tester.ts';

/** For this long, a new token may not have reached all of the vendor's servers. */
const NEW_TOKEN_AGE = 10_000;
/** For this long, a refusal stands for the next call with the same token too. */
const REFUSAL_HOLDS_FOR = 500;
/**
 * Without a test call, a token is good if it served a call that was sent this shortly before the refused one. Not if so
 * many calls have been refused since: it was then revoked in the middle of a burst.
 */
const WITHOUT_TEST = { servedWithin: 1000, refusals: 2 };
/** A token that was revoked along with the key is tried again after this long. */
const REVOKED_HOLDS_FOR = 30_000;
/** Logins count as failing once they have done so for this long, or at once if they are rejected. */
const LOGIN_HICCUP = 500;

/** What is known of a token around the moment of a refusal. `afterUnauthorized` in next-step.ts acts on it. */
export type Verdict =
  | 'served before and after'
  | 'served only after'
  /** There can be no test call now, so the app's own calls have to tell. */
  | 'served just before'
  | 'not served lately'
  | 'test skipped'
  | 'test needed'
  | 'test refused'
  | 'test met an outage'
  /** It got no response that tells, or there is no test path that works. */
  | 'test showed nothing';

/** What the API has shown of one token. */
interface TokenEvidence {
  /** When the last call that it served was sent. A slow response says nothing of the time after that. */
  servedAt: number;
  /** Since when it has been served without a refused test call in between. */
  servedSince?: number;
  /** The last refusal, unless it has been served since. */
  refusedAt?: number;
  /** When the last few calls that it was refused for were sent. */
  refusedCalls: number[];
}

interface Options extends Omit<TesterOptions, 'onOutcome'> {
  tokenManager: TokenManager;
  health: ApiHealth;
  /** Other replicas use the same token, which a needless login might cancel. */
  isShared: boolean;
  /** LI_RETRY_TIMEOUT */
  window: number;
}

/** Keeps the evidence on one subsite's tokens, and so answers: was a refusal about the token, or about the request? */
export class TokenValidity {
  readonly tokenManager: TokenManager;
  readonly tester: TokenTester;
  readonly renewals: ForcedRenewals;

  readonly #options: Options;
  readonly #evidence = new WeakMap<Token, TokenEvidence>();
  /** Set while test calls are refused and nothing is served. `refusedAt` is the last refusal of any call. */
  #dead: { since: number; lastTest: ResponseOutcome; refusedAt: number } | undefined;

  constructor(options: Options) {
    this.#options = options;
    this.tokenManager = options.tokenManager;
    this.tester = new TokenTester({ ...options, onOutcome: (outcome) => this.#record(outcome, true) });
    this.renewals = new ForcedRenewals(options);
  }

  /** The one answer to "is there a token?". `refused`: it has not expired, but it is dead and no other can be had. */
  get tokenState(): 'valid' | 'refused' | 'none' {
    if (!this.tokenManager.current()) return 'none';
    return this.tokenManager.failure && this.isDead ? 'refused' : 'valid';
  }

  /** The current token, unless it has just been found revoked along with the key. A call with that would only cost quota. */
  usableToken(): Token | undefined {
    const testedAt = this.isDead && this.tokenManager.failure?.rejected ? this.#dead?.lastTest.respondedAt : undefined;
    const isRevoked = testedAt !== undefined && this.#options.clock.now() - testedAt < REVOKED_HOLDS_FOR;
    return isRevoked ? undefined : this.tokenManager.current();
  }

  get isDead(): boolean {
    return this.#dead !== undefined && this.tester.isUsable;
  }

  /** Set once no token has worked for longer than the window. */
  get allTokensRefused(): { since: number; refusedAt: number } | undefined {
    const dead = this.isDead ? this.#dead : undefined;
    // A token that was issued during the trouble may stay dead after it, so one from the window's end must have failed.
    return dead && dead.lastTest.token.askedAt - dead.since > 0.9 * this.#options.window ? dead : undefined;
  }

  /** Takes in how one of the app's calls ended. */
  note(outcome: Outcome): void {
    this.#record(outcome, false);
    if (isServed(outcome)) this.tester.checkPath(outcome);
    else if (outcome.kind !== 'refused') this.#options.health.failed(outcome, this);
  }

  verdictOn({ token, sentAt, respondedAt }: ResponseOutcome): Verdict {
    const { isShared, window, clock } = this.#options;
    const { failure, failingFor } = this.tokenManager;
    const areLoginsFailing = failure?.rejected || failingFor > Math.min(LOGIN_HICCUP, window);
    if (!this.renewals.hasFailedToHelp && !isShared && !areLoginsFailing) return 'test skipped';

    const { servedAt, refusedCalls, servedSince = Number.POSITIVE_INFINITY } = this.#evidenceOn(token);
    if (servedAt >= respondedAt) return servedSince <= sentAt ? 'served before and after' : 'served only after';
    const isAllRefused = refusedCalls.filter((at) => at > servedAt).length >= WITHOUT_TEST.refusals;
    if (!this.tester.isUsable) return isAllRefused && failure?.rejected ? 'not served lately' : 'test showed nothing';
    if (this.allTokensRefused) return 'test refused';
    const test = this.tester.last;
    const isFresh = test?.token === token && test.endedAt > Math.max(servedAt, clock.now() - REFUSAL_HOLDS_FOR);
    if (!isFresh || isGood(test.outcome)) return 'test needed';
    if (test.outcome.kind === 'no permit') {
      return servedAt >= sentAt - WITHOUT_TEST.servedWithin && !isAllRefused
        ? 'served just before'
        : 'not served lately';
    }
    if (test.outcome.kind === 'refused') return 'test refused';
    return isTransient(test.outcome) || statusOf(test.outcome) === 429 ? 'test met an outage' : 'test showed nothing';
  }

  /** An earlier token that may work while the refused one is still new: one that did, or else the one with a head start. */
  previousTokenFor(refused: Token): Token | undefined {
    const now = this.#options.clock.now();
    const isNew = (token: Token): boolean =>
      this.#evidenceOn(token).servedAt === Number.NEGATIVE_INFINITY && now - token.askedAt < NEW_TOKEN_AGE;
    if (!isNew(refused)) return undefined;
    const earlier = this.tokenManager.previous();
    const [latest] = earlier;
    if (latest && this.#evidenceOn(latest).refusedAt === undefined) return latest;
    const oldest = earlier.findLast((token) => isNew(token) || this.#evidenceOn(token).servedAt > refused.askedAt);
    return oldest && now - (this.#evidenceOn(oldest).refusedAt ?? Number.NEGATIVE_INFINITY) > REFUSAL_HOLDS_FOR
      ? oldest
      : undefined;
  }

  /** The only writer of the evidence. */
  #record(outcome: Outcome, isTest: boolean): void {
    const { health, window } = this.#options;
    if (isTest ? isGood(outcome) : isServed(outcome)) {
      const { token, sentAt, respondedAt } = outcome as ResponseOutcome;
      const evidence = this.#evidenceOn(token);
      evidence.servedAt = Math.max(evidence.servedAt, sentAt);
      health.served(respondedAt);
      this.renewals.note(outcome, isTest);
      // A slow response does not undo what a later test call has shown.
      if (this.#dead && sentAt < this.#dead.lastTest.respondedAt) return;
      evidence.servedSince ??= respondedAt;
      evidence.refusedAt = undefined;
      this.#dead = undefined;
    } else if (outcome.kind === 'refused') {
      const evidence = this.#evidenceOn(outcome.token);
      const refusedAt = outcome.respondedAt;
      this.renewals.note(outcome, false);
      if (isTest) evidence.servedSince = undefined;
      else evidence.refusedAt = refusedAt;
      evidence.refusedCalls = [outcome.sentAt, ...evidence.refusedCalls].slice(0, WITHOUT_TEST.refusals);
      const lastTest = isTest ? outcome : this.#dead?.lastTest;
      // Two refusals with a whole window of silence between them are two faults.
      const ongoing = this.#dead && refusedAt - this.#dead.refusedAt <= window ? this.#dead : undefined;
      this.#dead = lastTest && { since: ongoing?.since ?? refusedAt, lastTest, refusedAt };
      // The API is working when it revokes a token. It is not when it refuses one that it has only just given.
      if (this.isDead && evidence.servedAt === Number.NEGATIVE_INFINITY && !this.tokenManager.failure)
        health.failed(outcome, this);
    }
  }

  #evidenceOn(token: Token): TokenEvidence {
    const evidence = this.#evidence.get(token) ?? { servedAt: Number.NEGATIVE_INFINITY, refusedCalls: [] };
    this.#evidence.set(token, evidence);
    return evidence;
  }
}
