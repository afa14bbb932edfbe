import type { Priority } from '../queue/permit-request.ts';
import type { Token } from '../token/token.ts';
import type { Clock } from '../util/clock.ts';
import type { ApiHealth } from './api-health.ts';
import { type Act, type GiveUpReason, type Reason, RetryHistory, type Step } from './history.ts';
import { GRACE_PERIOD, lacksToken, nextStep, type RetryContext } from './next-step.ts';
import { isServed, type Outcome, type ResponseOutcome } from './outcome.ts';
import type { RetryBudget } from './retry-budget.ts';
import type { TokenValidity } from './token-validity.ts';

/** How a request is to be sent. The first time, it has only a deadline. */
export interface SendPlan {
  /** It does not wait for a permit past this time. */
  deadline: number;
  notBefore?: number;
  reason?: Reason;
  /** In place of the token that is current when it leaves. */
  token?: Token;
  isRetry?: true;
  /** If it gets no permit, the last outcome tells the app more than the queue's refusal would. */
  isOptional?: boolean;
  wasThrottled?: boolean;
}

/** The request, as far as the retry loop needs it. An `Exchange` is one. */
interface Request {
  readonly validity: TokenValidity;
  readonly record: { readonly arrivedAt: number; readonly priority: Priority };
  /** When it last got a permit. */
  readonly permitAt: number | undefined;
  readonly isIdempotent: boolean;
  readonly canSendAgain: boolean;
  /** Its last response has not been read to its end, and so still takes up a connection. */
  readonly blocksConnection: boolean;
  /** The app has hung up. */
  readonly isClosed: boolean;
  /** Ends with `work`, after `limit`, or when the app hangs up: whichever comes first. */
  wait(work: Promise<unknown> | undefined, limit: number | undefined, isBackOff: boolean): Promise<void>;
}

export interface RetryDependencies {
  readonly settings: { retryTimeout: number; queueTimeout: number; rateLimit: object | undefined };
  readonly health: ApiHealth;
  readonly retryBudget: RetryBudget;
  readonly clock: Clock;
  readonly events: { sentAgain(reason: Reason): void; saved(): void; gaveUp(giveUpReason: GiveUpReason): void };
  random(): number;
}

/** Gets a request through that was not served at once. next-step.ts decides, and this gathers the facts and does the waiting. */
export class RetryLoop {
  /** The loop has ended on a refusal, because the token is dead and no other can be had. */
  lacksToken = false;

  readonly #request: Request;
  readonly #deps: RetryDependencies;
  readonly #history = new RetryHistory();
  readonly #firstFailedAt: number;
  /** Until the request has had a permit, it waits for a token within a window from its arrival. */
  #windowOpenedAt: number | undefined;
  /** The plan that `after` last returned. */
  #lastPlan: (SendPlan & { hadServedOthers: boolean }) | undefined;
  /** The last one, not counting a refusal of the previous token. */
  #refusal: ResponseOutcome | undefined;
  /** A retry has failed although the API had served others meanwhile, so this request is likely broken by itself. */
  #isLikelyBroken = false;

  constructor(request: Request, deps: RetryDependencies) {
    this.#request = request;
    this.#deps = deps;
    this.#firstFailedAt = deps.clock.now();
  }

  /** Resolves to the way in which to send the request next, or to nothing if the app gets this outcome. */
  async after(outcome: Outcome): Promise<SendPlan | undefined> {
    this.#takeIn(outcome);
    while (!this.#request.isClosed && !isServed(outcome)) {
      const context = this.#context(outcome);
      const step = nextStep(outcome, context);
      if (step.act === 'respond') {
        this.lacksToken = lacksToken(context);
        return void (step.gaveUp && this.#deps.events.gaveUp(step.gaveUp));
      }
      this.#history.steps.push(step);
      if (step.act === 'send') return this.#planFor(step);
      await this.#wait(step.act, step.limit, outcome);
    }
    return undefined;
  }

  /** What `after` asked for got no permit. */
  notSent(): void {
    const { retryBudget, events } = this.#deps;
    if (!this.#lastPlan?.isRetry) return;
    retryBudget.end(undefined);
    if (!this.#request.isClosed) events.gaveUp('window');
  }

  get #windowEndsAt(): number {
    return (this.#windowOpenedAt ?? this.#request.record.arrivedAt) + this.#deps.settings.retryTimeout;
  }

  get #queueEndsAt(): number {
    return this.#request.record.arrivedAt + this.#deps.settings.queueTimeout;
  }

  /** A request may wait in the queue for as long as a new one, and also until just after its window. */
  get #lastPermitAt(): number {
    return Math.max(this.#queueEndsAt, this.#windowEndsAt + GRACE_PERIOD);
  }

  /**
   * The window opens at the first permit, and again at a permit after a 429, so that the API's pause costs no retry.
   * It opens again only until LI_QUEUE_TIMEOUT, which keeps the manual's rule for an app's time-out true.
   */
  #openWindow(reason: Reason | undefined): void {
    const { permitAt } = this.#request;
    if (permitAt === undefined) return;
    this.#windowOpenedAt ??= permitAt;
    if (reason !== 'rate_limited') return;
    this.#windowOpenedAt = Math.max(this.#windowOpenedAt, Math.min(permitAt, this.#queueEndsAt));
  }

  #takeIn(outcome: Outcome): void {
    const { retryBudget, events, clock } = this.#deps;
    const { validity } = this.#request;
    const { reason, token: previousToken, isRetry, hadServedOthers } = this.#lastPlan ?? {};
    this.#openWindow(reason);
    // A closed document that gets its refusal after an outage has got through, as far as it ever will.
    const isThrough = isServed(outcome) || (outcome.kind === 'refused' && !validity.isDead);
    if (isRetry) retryBudget.end(isThrough ? undefined : clock.now());
    if (isRetry && hadServedOthers) this.#isLikelyBroken = true;
    if (reason) events.sentAgain(reason);
    if (isServed(outcome) && (reason || this.#history.count('await login'))) events.saved();
    if (this.#refusal) validity.renewals.note(outcome, true);
    if (outcome.kind === 'refused' && !previousToken) this.#refusal = outcome;
  }

  #context(outcome: Outcome): RetryContext {
    const { settings, health, retryBudget, clock, random } = this.#deps;
    const { validity, isIdempotent, canSendAgain, blocksConnection } = this.#request;
    const { tokenManager } = validity;
    const now = clock.now();
    const refusal = outcome.kind === 'refused' ? this.#refusal : undefined;
    const token = validity.usableToken();
    return {
      history: this.#history,
      isIdempotent,
      canSendAgain,
      blocksConnection,
      window: settings.retryTimeout,
      timeLeft: this.#windowEndsAt - now,
      timeLeftInQueue: this.#lastPermitAt - now,
      retries: retryBudget.stateFor(this.#isLikelyBroken, now, health),
      isLastingOutage: health.hasOutlastedWindow || (refusal !== undefined && validity.allTokensRefused !== undefined),
      hasNewerToken: token !== undefined && token !== refusal?.token,
      logins: {
        state: tokenManager.failure ? (tokenManager.failure.rejected ? 'rejected' : 'failing') : 'fine',
        failingFor: tokenManager.failingFor,
        nextIn: tokenManager.nextCallIn,
        mayRenewNow: tokenManager.mayRenewNow,
      },
      refusal: refusal && {
        verdict: validity.verdictOn(refusal),
        hasPreviousToken: validity.previousTokenFor(refusal.token) !== undefined,
        isRenewalDue: validity.renewals.isDue(refusal.token),
      },
      random: random(),
    };
  }

  #wait(act: Exclude<Act, 'send'>, limit: number | undefined, outcome: Outcome): Promise<void> {
    const { settings, health, events } = this.#deps;
    const { validity, record } = this.#request;
    const { tokenManager, tester, renewals } = validity;
    const refused = this.#refusal?.token as Token;
    const isToldToWait = 'retryAfter' in outcome && outcome.retryAfter;
    if (act === 'await login' && this.#history.count(act) === 1) events.sentAgain('no_token');
    const work: Record<typeof act, () => Promise<unknown> | undefined> = {
      // One that slept through the end of an outage could find the rate limit used up by newer requests.
      'back off': () => (settings.rateLimit && !isToldToWait ? health.outageEnd() : undefined),
      'fetch token': () => tokenManager.wait(),
      'await newer token': () => tokenManager.awaitNewerToken(refused),
      'test call': () => tester.test(refused, record.arrivedAt),
      renew: () => renewals.replace(refused),
      'await login': () => tokenManager.nextResult(),
      'last login': () => renewals.lastLogin(),
    };
    return this.#request.wait(work[act](), limit, act === 'back off');
  }

  #planFor({ reason, isRetry, delay }: Step): SendPlan {
    const { retryBudget, health, clock } = this.#deps;
    const { validity, record } = this.#request;
    // Two kinds of retry wait in the queue as a new request does. A call that could not connect gave its slot back, and so
    // has had no permit to speak of. Background calls are spaced out and give way, and would often miss the window.
    const isBoundToWindow = isRetry && reason !== 'connect' && record.priority === 'normal';
    if (isRetry) retryBudget.begin();
    this.#lastPlan = {
      deadline: isBoundToWindow ? this.#windowEndsAt + GRACE_PERIOD : this.#lastPermitAt,
      notBefore: delay ? clock.now() + delay : undefined,
      reason,
      token: reason === 'previous_token' && this.#refusal ? validity.previousTokenFor(this.#refusal.token) : undefined,
      isRetry,
      isOptional: isRetry || reason === 'rate_limited',
      wasThrottled: this.#history.sendsFor('rate_limited') > 0,
      hadServedOthers: health.servedAt > this.#firstFailedAt,
    };
    return this.#lastPlan;
  }
}
