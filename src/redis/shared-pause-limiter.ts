import { type LimiterOptions, LocalRateLimiter } from '../queue/local-rate-limiter.ts';
import { ROUTES } from '../queue/permit-request.ts';
import { type Cancel, type Clock, every } from '../util/clock.ts';
import type { RateLimitStore } from './rate-limit-store.ts';

/** Another replica tells nobody of what it does, so Redis is asked this often. */
export const POLL_INTERVAL = 1000;

/**
 * A replica's own limiter, whose pauses hold for all replicas. That is all that LI_RATE_LIMIT=auto shares. The pauses
 * are read on a timer, so no request waits for Redis.
 */
export class SharedPauseLimiter extends LocalRateLimiter {
  protected readonly store: RateLimitStore;
  protected readonly clock: Clock;
  #stopPolling: Cancel | undefined;

  constructor(options: LimiterOptions, store: RateLimitStore) {
    super(options);
    this.store = store;
    this.clock = options.clock;
  }

  override start(): void {
    this.#stopPolling = every(this.clock, POLL_INTERVAL, () => void this.poll());
  }

  override stop(): void {
    this.#stopPolling?.();
  }

  protected async poll(): Promise<void> {
    for (const [route, pause] of await this.store.pauses(ROUTES)) if (pause > 0) this.extendPause(route, pause);
  }

  protected override pauseRoute(route: string, duration: number): void {
    if (duration > 0) this.store.pause(route, duration);
    super.pauseRoute(route, duration);
  }
}
