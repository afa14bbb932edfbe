import type { TokenManager } from '../token/manager.ts';
import type { Token } from '../token/token.ts';
import type { Clock } from '../util/clock.ts';
import { isServed, type Outcome } from './outcome.ts';

/** The gap between renewals that do not help is a third of the time that they have not, within these bounds. */
const GAP = { shortest: 2000, longest: 60_000 };
const TIMES_KEPT = 10;

type Options = { tokenManager: TokenManager; window: number; clock: Clock };

/** The logins that refusals cause. They come ever more seldom while they do not help. */
export class ForcedRenewals {
  /** A new token has once been refused like the old one, so a refusal alone no longer proves that a token is dead. */
  hasFailedToHelp = false;
  /**
   * When each of the last few renewals was followed by a served call, so that the token before it had been cancelled.
   * The needless renewal for the first closed document is in here too.
   */
  readonly helpedTimes: number[] = [];

  readonly #options: Options;
  #helpedAt = 0;
  /** The start of the first renewal since a token last helped. While that is after `#helpedAt`, none has helped. */
  #triedAt = -1;
  #lastLoginAt = Number.NEGATIVE_INFINITY;

  constructor(options: Options) {
    this.#options = options;
  }

  /** `followsRefusal`: the call was a test call, or a refused request that was sent again. */
  note(outcome: Outcome, followsRefusal: boolean): void {
    if (followsRefusal && isServed(outcome)) this.#helped();
    // The second case covers a request that could not wait for its replay, or was too large for one.
    this.hasFailedToHelp ||= outcome.kind === 'refused' && (followsRefusal || this.#hasNotHelped(outcome.token));
  }

  /** The gap counts from the token's own login, so that replicas which share it keep one gap together. */
  isDue(refused: Token): boolean {
    const gap = Math.min(Math.max((refused.askedAt - this.#triedAt) / 3, GAP.shortest), GAP.longest);
    return !this.#hasNotHelped(refused) || this.#options.clock.now() >= refused.askedAt + gap;
  }

  replace(refused: Token): Promise<void> {
    if (this.#triedAt < this.#helpedAt) this.#triedAt = this.#options.clock.now();
    return this.#options.tokenManager.replace(refused);
  }

  /** One early login, for the first request whose window closes. It serves those behind it as well. */
  lastLogin(): Promise<void> {
    const mayCall = this.#options.clock.now() - this.#lastLoginAt > this.#options.window / 2;
    if (mayCall) this.#lastLoginAt = this.#options.clock.now();
    return this.#options.tokenManager.renewNow(mayCall);
  }

  #helped(): void {
    const now = this.#options.clock.now();
    if (this.#triedAt > this.#helpedAt && this.helpedTimes.push(now) > TIMES_KEPT) this.helpedTimes.shift();
    this.#helpedAt = now;
  }

  #hasNotHelped({ askedAt }: Token): boolean {
    return this.#helpedAt <= this.#triedAt && this.#triedAt <= askedAt;
  }
}
