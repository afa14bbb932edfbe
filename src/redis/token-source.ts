import { SHORT_BACKOFF, usableUntil } from '../token/schedule.ts';
import { type BackOff, type Token, TokenFailure, type TokenSource } from '../token/token.ts';
import { type Clock, sleep } from '../util/clock.ts';
import { Secret } from '../util/secret.ts';
import { type FailureRecord, LEASE_TIME, type Lease, type TokenStore, type View } from './token-store.ts';

const POLL_INTERVAL = 100;
/** A failure stays on record for this long after its wait, so that the next one backs off further. */
const FAILURE_MEMORY = 60_000;

interface RedisTokenSourceOptions {
  endpoint: TokenSource;
  /** Opened for each renewal: the keys follow the secret, which may have changed. */
  openStore(): TokenStore;
  tokenTimeout: number;
  clock: Clock;
}

/**
 * Stands in front of the token endpoint. A replica that needs a token adopts a newer one from Redis, or backs off with a
 * recent failure. Otherwise it takes the lease, calls the vendor and stores the outcome, while the others wait.
 */
export class RedisTokenSource implements TokenSource {
  readonly #options: RedisTokenSourceOptions;
  /** When each token that went through the store was asked for, on Redis's clock. */
  readonly #stamps = new WeakMap<Token, number>();

  constructor(options: RedisTokenSourceOptions) {
    this.#options = options;
  }

  async obtain(held: Token | undefined, backOff: BackOff, isUrgent = false): Promise<Token> {
    const store = this.#options.openStore();
    for await (const view of this.#watch(store)) {
      const newer = this.#newerThan(held, view);
      if (newer) return newer;
      const { failure, now } = view;
      const mayCutShort = isUrgent && !failure?.retryAfter ? SHORT_BACKOFF : 0;
      if (failure && failure.retryAt - mayCutShort > now) throw adoptFailure(failure, now);
      const lease = !view.isLeased && (await store.claim(view));
      if (lease) return this.#lead(store, lease, view, held, backOff);
    }
    return this.#options.endpoint.obtain(held, backOff);
  }

  async adopt(held: Token | undefined): Promise<Token | undefined> {
    for await (const view of this.#watch(this.#options.openStore())) {
      const newer = this.#newerThan(held, view);
      if (newer || !view.isLeased) return newer;
    }
    return undefined;
  }

  /** Looks again and again, until Redis is gone or there was time for a holder to die and its successor to time out. */
  async *#watch(store: TokenStore): AsyncGenerator<View> {
    const { tokenTimeout, clock } = this.#options;
    const deadline = clock.now() + tokenTimeout + 2 * LEASE_TIME;
    for (let view = await store.look(); view && clock.now() < deadline; view = await store.look()) {
      yield view;
      await sleep(clock, POLL_INTERVAL);
    }
  }

  async #lead(
    store: TokenStore,
    lease: Lease,
    before: View,
    held: Token | undefined,
    backOff: BackOff,
  ): Promise<Token> {
    const { endpoint, clock } = this.#options;
    // The lease was taken before the call, so on record the token dies a little early, never late.
    const askedAt = lease.takenAt;
    const startedAt = clock.now();
    let token: Token;
    try {
      token = await endpoint.obtain(held, backOff);
    } catch (error) {
      const failure = TokenFailure.from(error);
      const { step, message: cause, advice, rejected, retryAfter } = failure;
      const streak =
        before.failure && (before.failure.step === 'credentials') === rejected ? before.failure.streak + 1 : 1;
      const wait = backOff(failure, streak);
      const retryAt = askedAt + (clock.now() - startedAt) + wait;
      const record = { step, cause, advice, streak, retryAt, retryAfter };
      if (await lease.publish('failure', record, retryAt + FAILURE_MEMORY)) {
        failure.sharedWait = wait;
        throw failure;
      }
      return this.#newerThan(held, await store.look()) ?? Promise.reject(failure);
    }
    this.#stamps.set(token, askedAt);
    const { value, lifetime } = token;
    if (await lease.publish('token', { token: value.reveal(), askedAt, lifetime }, askedAt + lifetime)) return token;
    return this.#newerThan(token, await store.look()) ?? token;
  }

  #newerThan(held: Token | undefined, view: View | undefined): Token | undefined {
    if (!view?.token) return undefined;
    const { token: text, askedAt, lifetime } = view.token;
    const age = view.now - askedAt;
    const token = { value: new Secret(text), askedAt: view.localNow - age, lifetime, adopted: true };
    // A record from the future means that Redis's clock was set back: its true age is unknown.
    if (age < 0 || usableUntil(token) <= this.#options.clock.now()) return undefined;
    // A token fetched while Redis was away has no stamp, and may well be newer than the record.
    const stamp = held && this.#stamps.get(held);
    if (held && (stamp ? askedAt <= stamp : token.askedAt <= held.askedAt)) return undefined;
    this.#stamps.set(token, askedAt);
    return token;
  }
}

function adoptFailure(record: FailureRecord, now: number): TokenFailure {
  return Object.assign(new TokenFailure(record), { adopted: true, sharedWait: record.retryAt - now });
}
