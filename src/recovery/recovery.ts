import type { Clock } from '../time/clock.ts';
import type { Token } from '../token/token.ts';
import type { ApiHealth } from './api-health.ts';
import { type Act, History, type Obstacle, type Reason, type Step } from './history.ts';
import { nextStep, OVERTIME, type Situation } from './next-step.ts';
import { type Answer, isServed, type Outcome } from './outcome.ts';
import type { RetryBudget } from './retry-budget.ts';
import type { TokenJudge } from './token-judge.ts';

/** The request, as far as recovery has to do with it. An `Exchange` is one. */
interface Request {
  readonly judge: TokenJudge;
  readonly arrivedAt: number;
  /** When its window opened: at its arrival, or once the rate limit let it through. */
  readonly startedAt: number;
  readonly isIdempotent: boolean;
  readonly canSendAgain: boolean;
  /** Its last answer was too large to put aside, and still takes up a connection. */
  readonly blocksConnection: boolean;
  /** The app has hung up. */
  readonly isClosed: boolean;
  /** Undefined when it could not be sent, which leaves the last outcome standing. */
  send(sending: { reason?: Reason; token?: Token; deadline: number; isRetry?: true }): Promise<Outcome | undefined>;
  /** Ends with `work`, after `limit`, or when the app hangs up: whichever comes first. */
  wait(work: Promise<unknown> | undefined, limit: number | undefined, isPause: boolean): Promise<void>;
}

/** The part of a `RequestContext` that is used here. */
interface Context {
  settings: { retryTimeout: number };
  pacer: object | undefined;
  health: ApiHealth;
  retryBudget: RetryBudget;
  clock: Clock;
  random(): number;
  events: { sentAgain(reason: Reason): void; saved(): void; gaveUp(obstacle: Obstacle): void };
}

/** Gets a request through whose first attempt was not served: decide, act, and decide again. */
export class Recovery {
  readonly #request: Request;
  readonly #context: Context;
  readonly #history = new History();
  readonly #firstFailedAt: number;
  readonly #windowEndsAt: number;
  #outcome: Outcome;
  /** The last one, not counting a refusal of the previous token. */
  #refusal: Answer | undefined;
  /** A retry has failed although the API had served others meanwhile, so this request is likely broken by itself. */
  #isLongShot = false;

  constructor(request: Request, outcome: Outcome, context: Context) {
    this.#request = request;
    this.#context = context;
    this.#firstFailedAt = context.clock.now();
    this.#windowEndsAt = request.startedAt + context.settings.retryTimeout;
    this.#outcome = outcome;
    if (outcome.kind === 'refused') this.#refusal = outcome;
  }

  /** Resolves to the outcome that the app gets. */
  async run(): Promise<Outcome> {
    const { events } = this.#context;
    while (!this.#request.isClosed) {
      const step = nextStep(this.#outcome, this.#situation());
      if (step.act === 'answer') {
        if (step.gaveUp) events.gaveUp(step.gaveUp);
        break;
      }
      this.#history.steps.push(step);
      if (step.act !== 'send') await this.#wait(step.act, step.limit);
      else if (!(await this.#send(step))) break;
    }
    return this.#outcome;
  }

  #situation(): Situation {
    const { settings, health, retryBudget, clock, random } = this.#context;
    const { judge, isIdempotent, canSendAgain, blocksConnection } = this.#request;
    const { keeper } = judge;
    const now = clock.now();
    const refusal = this.#outcome.kind === 'refused' ? this.#refusal : undefined;
    const token = keeper.current();
    return {
      history: this.#history,
      isIdempotent,
      canSendAgain,
      blocksConnection,
      window: settings.retryTimeout,
      timeLeft: this.#windowEndsAt - now,
      retries: retryBudget.stateFor(this.#isLongShot, now, health),
      isLasting: health.isLasting || (refusal !== undefined && judge.lastingRefusal !== undefined),
      hasNewerToken: token !== undefined && token !== refusal?.token,
      logins: {
        state: keeper.failure ? (keeper.failure.rejected ? 'rejected' : 'failing') : 'fine',
        isLasting: keeper.failingFor > settings.retryTimeout,
        nextIn: keeper.nextCallIn,
        mayHasten: keeper.mayHasten,
      },
      refusal: refusal && {
        verdict: judge.verdictOn(refusal),
        hasPreviousToken: judge.previousTokenFor(refusal.token) !== undefined,
        isRenewalDue: judge.renewals.isDue(refusal.token),
      },
      random: random(),
    };
  }

  #wait(act: Exclude<Act, 'send'>, limit: number | undefined): Promise<void> {
    const { pacer, health, events } = this.#context;
    const { judge, arrivedAt } = this.#request;
    const { keeper, testCalls, renewals } = judge;
    const refused = this.#refusal?.token as Token;
    const isToldToWait = 'retryAfter' in this.#outcome && this.#outcome.retryAfter;
    if (act === 'await login' && this.#history.count(act) === 1) events.sentAgain('no_token');
    const work: Record<typeof act, () => Promise<unknown> | undefined> = {
      // One that slept through the end of an outage could find the rate limit used up by newer requests.
      pause: () => (pacer && !isToldToWait ? health.outageEnd() : undefined),
      'fetch token': () => keeper.wait(),
      'catch up': () => keeper.catchUp(refused),
      'test call': () => testCalls.make(refused, arrivedAt),
      renew: () => renewals.replace(refused),
      'await login': () => keeper.nextResult(),
      'last login': () => renewals.lastLogin(),
    };
    return this.#request.wait(work[act](), limit, act === 'pause');
  }

  /** False when the request could not be sent. */
  async #send({ reason, isRetry }: Step): Promise<boolean> {
    const { retryBudget, health, events, clock } = this.#context;
    const { judge } = this.#request;
    const hasServedOthers = health.servedAt > this.#firstFailedAt;
    const refusal = this.#refusal;
    const previous = reason === 'previous_token' && refusal ? judge.previousTokenFor(refusal.token) : undefined;
    let outcome: Outcome | undefined;
    if (isRetry) retryBudget.begin();
    try {
      outcome = await this.#request.send({ reason, token: previous, deadline: this.#windowEndsAt + OVERTIME, isRetry });
    } finally {
      // A closed document that gets its refusal after an outage has got through, as far as it ever will.
      const isThrough = !outcome || isServed(outcome) || (outcome.kind === 'refused' && !judge.isDead);
      if (isRetry) retryBudget.end(isThrough ? undefined : clock.now());
    }
    if (!outcome && isRetry && !this.#request.isClosed) events.gaveUp('window');
    if (!outcome) return false;

    this.#outcome = outcome;
    if (isRetry && hasServedOthers) this.#isLongShot = true;
    if (reason) events.sentAgain(reason);
    if (isServed(outcome) && (reason || this.#history.count('await login'))) events.saved();
    if (refusal) judge.renewals.note(outcome, true);
    if (outcome.kind === 'refused' && !previous) this.#refusal = outcome;
    return true;
  }
}
