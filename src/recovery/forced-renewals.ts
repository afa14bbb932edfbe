import type { Clock } from '../time/clock.ts';
import type { TokenKeeper } from '../token/keeper.ts';
import type { Token } from '../token/token.ts';
import { isServed, type Outcome } from './outcome.ts';

/** The gap between renewals that do not help is a third of the time that they have not, within these bounds. */
const GAP = { shortest: 2000, longest: 60_000 };

/** The logins that refusals cause. They come ever more seldom while they do not help. */
export class ForcedRenewals {
  /** A new token has once been refused like the old one, so a refusal alone no longer proves that a token is dead. */
  hasFailedToHelp = false;

  readonly #keeper: TokenKeeper;
  readonly #window: number;
  readonly #clock: Clock;
  #helpedAt = 0;
  /** When the first renewal after `#helpedAt` began, if it is later than that. */
  #triedAt = -1;
  #lastLoginAt = Number.NEGATIVE_INFINITY;

  constructor(keeper: TokenKeeper, window: number, clock: Clock) {
    this.#keeper = keeper;
    this.#window = window;
    this.#clock = clock;
  }

  /** `followsRefusal`: the call was a test call, or a refused request that was sent again. */
  note(outcome: Outcome, followsRefusal: boolean): void {
    if (followsRefusal && isServed(outcome)) this.#helpedAt = this.#clock.now();
    // The second case covers a request that could not wait for its replay, or was too large for one.
    if (outcome.kind === 'refused' && (followsRefusal || this.#hasNotHelped(outcome.token)))
      this.hasFailedToHelp = true;
  }

  /** The gap counts from the token's own login, so that replicas which share it keep one gap together. */
  isDue(refused: Token): boolean {
    const gap = Math.min(Math.max((refused.askedAt - this.#triedAt) / 3, GAP.shortest), GAP.longest);
    return !this.#hasNotHelped(refused) || this.#clock.now() >= refused.askedAt + gap;
  }

  replace(refused: Token): Promise<void> {
    if (this.#triedAt < this.#helpedAt) this.#triedAt = this.#clock.now();
    return this.#keeper.replace(refused);
  }

  /** One login out of turn, for the first request whose window closes. It serves those behind it as well. */
  lastLogin(): Promise<void> {
    const mayCall = this.#clock.now() - this.#lastLoginAt > this.#window / 2;
    if (mayCall) this.#lastLoginAt = this.#clock.now();
    return this.#keeper.hasten(mayCall);
  }

  #hasNotHelped({ askedAt }: Token): boolean {
    return this.#helpedAt <= this.#triedAt && this.#triedAt <= askedAt;
  }
}
