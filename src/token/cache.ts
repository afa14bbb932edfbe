import NodeCache from 'node-cache';
import type { Clock } from '../util/clock.ts';
import type { Rotating } from '../util/secret.ts';
import { usableUntil } from './schedule.ts';
import type { Token } from './token.ts';

const PREVIOUS_KEPT = 3;

/**
 * The one store of an account's tokens, by subsite. A token comes out only while two clocks agree that it lives:
 * node-cache goes by the wall clock, which runs on while a machine is suspended, and the monotonic clock cannot be set back.
 */
export class TokenCache {
  readonly #current = new NodeCache({ useClones: false, checkperiod: 0 });
  readonly #previous = new Map<string, Token[]>();
  readonly #configuredId: Rotating;
  readonly #clock: Clock;
  /** All tokens in the cache were issued to this client id. */
  #clientId: string | undefined;

  constructor(configuredId: Rotating, clock: Clock) {
    this.#configuredId = configuredId;
    this.#clock = clock;
  }

  /** The client id has changed, and the new one has no token yet. */
  get isForPreviousClient(): boolean {
    return this.#clientId !== undefined && this.#clientId !== this.#configuredId.current.reveal();
  }

  get(subsite: string): Token | undefined {
    const token = this.#current.get<Token>(subsite);
    return token && this.#isUsable(token) ? token : undefined;
  }

  /** The few tokens before the current one that have not expired, newest first. */
  previous(subsite: string): Token[] {
    return this.#previous.get(subsite)?.filter((token) => this.#isUsable(token)) ?? [];
  }

  /** The first token of a new client id drops those of the old one, for every subsite: they open another account. */
  set(subsite: string, token: Token, clientId: string): void {
    if (clientId !== (this.#clientId ?? clientId)) {
      // A login that began before the id changed may end after one that began later.
      if (clientId !== this.#configuredId.current.reveal()) return;
      this.#current.flushAll();
      this.#previous.clear();
    }
    this.#clientId = clientId;
    const replaced = this.get(subsite);
    if (replaced) this.#previous.set(subsite, [replaced, ...this.previous(subsite)].slice(0, PREVIOUS_KEPT));
    // To node-cache, a time to live of zero means for ever.
    this.#current.set(subsite, token, Math.max(1, usableUntil(token) - this.#clock.now()) / 1000);
  }

  #isUsable(token: Token): boolean {
    return this.#clock.now() < usableUntil(token);
  }
}
