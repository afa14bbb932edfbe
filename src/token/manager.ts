import { type Cancel, type Clock, Signal, sleep, within } from '../util/clock.ts';
import type { Rotating } from '../util/secret.ts';
import type { TokenCache } from './cache.ts';
import { MIN_GAP, renewalTime, retryDelay, SHORT_BACKOFF, usableUntil } from './schedule.ts';
import { type Token, TokenFailure, type TokenSource, type Trigger } from './token.ts';

/** A smaller jump of the wall clock is not taken for a suspend: the margin before a token's expiry covers it. */
const MIN_SLEEP = 1000;

export interface Renewal {
  trigger: Trigger;
  result: Token | TokenFailure;
  duration: number;
  /** The time until the next one. */
  nextIn: number;
}

/** How things stood as a call began. Any of it may change before the call ends. */
interface CallStart {
  clientId: string;
  wallClockOffset: number;
  /** The token to replace. Another client's does not count: its age says nothing of this one's tokens. */
  held: Token | undefined;
}

interface ManagerOptions {
  subsite: string;
  source: TokenSource;
  cache: TokenCache;
  settings: { clientId: Rotating; refreshAt: number; tokenTimeout: number; retryTimeout: number };
  clock: Clock;
  random(): number;
  onRenewal(renewal: Renewal): void;
}

/**
 * Keeps one subsite's token alive. It is in one of three states:
 * renewing (`#renewal`), backing off (`failure`, with the timer set), or waiting for the next renewal.
 * A call is a request to the token endpoint, also known as a login. Each starts in `#renew`, one at a time.
 */
export class TokenManager {
  readonly subsite: string;
  /** Why the last call failed; unset after a success. */
  failure: TokenFailure | undefined;
  /** Failures of that kind in a row. */
  streak = 0;
  /** The credentials were refused at some time since the last success, whatever has failed since. */
  wasRejected = false;
  /** When the next call is due, on the monotonic clock. */
  nextAt = 0;
  /** When the last token stops or stopped being usable. Undefined until there has been one. */
  usableUntil: number | undefined;

  readonly #options: ManagerOptions;
  #renewal: Promise<void> | undefined;
  #cancelTimer: Cancel | undefined;
  #calledAt = Number.NEGATIVE_INFINITY;
  #secretChanged = false;
  #stopped = false;
  #failingSince: number | undefined;
  readonly #result = new Signal();
  /** The last token whose refusal forced a call. */
  #forcedFor: Token | undefined;
  /** The wait for another replica's token, which all refused requests share. */
  #adoption: Promise<void> | undefined;
  /** How far the date was ahead of the monotonic clock when the newest token's age was last right. */
  #wallClockOffset = 0;

  constructor(options: ManagerOptions) {
    this.#options = options;
    this.subsite = options.subsite;
  }

  start(): void {
    this.#renew('startup');
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer?.();
  }

  /** The token, if it may be sent at this moment. */
  current(): Token | undefined {
    return this.#options.cache.get(this.subsite);
  }

  /** For a request that found no token: waits for a call in flight, but never brings a retry forward. */
  async wait(): Promise<Token | undefined> {
    if (!this.failure) this.#renew('expired');
    await this.#settled();
    return this.current();
  }

  /** The few tokens before the current one that may still be sent, newest first. */
  previous(): Token[] {
    return this.#options.cache.previous(this.subsite);
  }

  /** For a token that was picked a while ago. */
  ifUsable(token: Token): Token | undefined {
    return token === this.current() || this.previous().includes(token) ? token : undefined;
  }

  /** The client id has changed, and requests still carry the old one's token. */
  get usesPreviousClient(): boolean {
    return this.#options.cache.isForPreviousClient && this.current() !== undefined;
  }

  get hasHadToken(): boolean {
    return this.usableUntil !== undefined;
  }

  get nextCallIn(): number {
    return this.#renewal ? 0 : Math.max(0, this.nextAt - this.#options.clock.now());
  }

  /** An early call is allowed, unless the vendor has asked for a wait or the back-off has grown long. */
  get mayRenewNow(): boolean {
    const { failure } = this;
    return !failure || (!failure.rejected && !failure.retryAfter && this.nextCallIn < SHORT_BACKOFF);
  }

  /** How long ago the first of the failures in a row began; 0 after a success. */
  get failingFor(): number {
    const now = this.#options.clock.now();
    return now - (this.#failingSince ?? now);
  }

  /** Resolves when the next call has ended, whatever its result. */
  nextResult(): Promise<void> {
    return this.#result.next();
  }

  /**
   * Gets a token in place of one that the API refused. That cuts a back-off short once for each token, unless the
   * credentials were rejected or the vendor sent Retry-After.
   */
  replace(refused: Token): Promise<void> {
    if (!this.#isNewest(refused) || !this.#mayForce(refused)) return this.awaitNewerToken(refused);
    this.#forcedFor = refused;
    this.#renew('unauthorized');
    return this.#settled();
  }

  /** The same without a call of its own: waits for one in flight, or takes over another replica's token. */
  async awaitNewerToken(refused: Token): Promise<void> {
    if (this.#isNewest(refused)) {
      this.#adoption ??= this.#adopt().finally(() => {
        this.#adoption = undefined;
      });
      await this.#adoption;
    }
    await this.#settled();
  }

  /** For a request whose time is up. Without `mayCall`, it only waits for a call in flight. */
  renewNow(mayCall: boolean): Promise<void> {
    if (mayCall && this.mayRenewNow) this.#renew(this.failure ? 'retry' : 'unauthorized', true);
    return this.#settled();
  }

  secretChanged(): void {
    this.#secretChanged = true;
    this.#renew('secret_changed');
  }

  /**
   * A date that has jumped ahead is all that shows of a sleep, so the tokens age by that much. If the date was merely
   * set, that costs one early renewal. True when it has jumped.
   */
  noticeSleep(): boolean {
    const slept = this.#readWallClockOffset() - this.#wallClockOffset;
    if (this.usableUntil === undefined || slept < MIN_SLEEP) return false;
    this.#wallClockOffset += slept;
    this.usableUntil -= slept;
    for (const token of [this.current(), ...this.previous()]) if (token) token.askedAt -= slept;
    this.#scheduleRenewal(this.nextAt - slept);
    return true;
  }

  #readWallClockOffset(): number {
    const { clock } = this.#options;
    return clock.wall() - clock.now();
  }

  async #adopt(): Promise<void> {
    const held = this.current();
    const start = this.#startOfCall();
    const token = await this.#options.source.adopt?.(start.held);
    if (token && this.current() === held && !this.#renewal) this.#onResult('unauthorized', token, 0, start);
  }

  #startOfCall(): CallStart {
    const clientId = this.#options.settings.clientId.current.reveal();
    return {
      clientId,
      wallClockOffset: this.#readWallClockOffset(),
      held: this.usesPreviousClient ? undefined : this.current(),
    };
  }

  #mayForce(refused: Token): boolean {
    // An outage may be over by now, which is worth one early call for each token.
    return !this.failure || (this.#forcedFor !== refused && !this.failure.rejected && !this.failure.retryAfter);
  }

  /** There is no newer token, and none is on its way. */
  #isNewest(refused: Token): boolean {
    return (this.current() ?? refused) === refused && !this.#renewal;
  }

  async #settled(): Promise<void> {
    const { clock, settings } = this.#options;
    if (this.#renewal) await within(clock, settings.tokenTimeout + MIN_GAP, this.#renewal);
  }

  /** Starts a call, unless one is in flight. */
  #renew(trigger: Trigger, isUrgent = false): void {
    if (this.#renewal || this.#stopped) return;
    this.#renewal = this.#call(trigger, isUrgent);
  }

  async #call(trigger: Trigger, isUrgent: boolean): Promise<void> {
    const { clock, source } = this.#options;
    const tooSoon = this.#calledAt + MIN_GAP - clock.now();
    if (tooSoon > 0) await sleep(clock, tooSoon);
    if (this.#stopped) {
      // A needless login could cancel the token that other replicas use.
      this.#renewal = undefined;
      return;
    }
    if (this.#secretChanged) this.streak = 0;
    this.#secretChanged = false;
    this.#calledAt = clock.now();

    const backOff = (failure: TokenFailure, streak: number): number => this.#delayAfter(failure, streak);
    const start = this.#startOfCall();
    const result = await source.obtain(start.held, backOff, isUrgent).catch(TokenFailure.from);
    this.#renewal = undefined;
    this.#onResult(trigger, result, clock.now() - this.#calledAt, start);
    // The call that just ended carried the old secret.
    if (this.#secretChanged) this.#renew('secret_changed');
  }

  /** Takes in the result, and sets the timer for the next call. */
  #onResult(trigger: Trigger, result: Token | TokenFailure, duration: number, start: CallStart): void {
    if (this.#stopped) return;
    const nextIn = this.#scheduleRenewal(
      result instanceof TokenFailure ? this.#backOff(result) : this.#store(result, duration, start),
    );
    this.#result.fire();
    this.#options.onRenewal({ trigger, result, duration, nextIn });
  }

  /** Returns the time until then. */
  #scheduleRenewal(moment: number): number {
    const { clock } = this.#options;
    const nextIn = Math.max(0, moment - clock.now());
    this.nextAt = moment;
    this.#cancelTimer?.();
    this.#cancelTimer = clock.after(nextIn, () => this.#renew(this.failure ? 'retry' : 'scheduled'));
    return nextIn;
  }

  /** Returns the moment at which the next call is due. */
  #store(token: Token, duration: number, { clientId, wallClockOffset }: CallStart): number {
    const { cache, settings, random } = this.#options;
    cache.set(this.subsite, token, clientId);
    this.usableUntil = usableUntil(token);
    this.#wallClockOffset = wallClockOffset;
    this.#failingSince = undefined;
    this.failure = undefined;
    this.streak = 0;
    this.wasRejected = false;
    return renewalTime(token, settings.refreshAt, duration, random());
  }

  /** Returns the moment at which the next call is due. */
  #backOff(failure: TokenFailure): number {
    const { rejected, sharedWait } = failure;
    const isSameKind = this.failure?.rejected === rejected;
    this.streak = isSameKind ? this.streak + 1 : 1;
    const delay = sharedWait ?? this.#delayAfter(failure, this.streak);
    if (!isSameKind) this.#failingSince = this.#calledAt;
    this.failure = failure;
    this.wasRejected ||= rejected;
    return this.#options.clock.now() + delay;
  }

  #delayAfter({ rejected, retryAfter }: TokenFailure, streak: number): number {
    const { clock, random, settings } = this.#options;
    const callTime = clock.now() - this.#calledAt;
    const failingFor = this.failure?.rejected === rejected ? this.failingFor : callTime;
    const timeLeft = (this.usableUntil ?? 0) - clock.now();
    const setback = { rejected, streak, retryAfter, timeLeft, callTime, failingFor, window: settings.retryTimeout };
    return retryDelay(setback, random());
  }
}
