import { type LimiterOptions, LocalRateLimiter } from '../queue/local-rate-limiter.ts';
import { NONE_AHEAD, type QueueEntry } from '../queue/permit-request.ts';
import type { Quota } from '../queue/rate-limiter.ts';
import { type Cancel, type Clock, every } from '../util/clock.ts';
import type { RateLimitStore } from './rate-limit-store.ts';

/** Another replica does not tell when it frees a slot, so Redis is asked again at least this often. */
const POLL_INTERVAL = 1000;

/**
 * The rate limit of all replicas together. Each call takes a slot in Redis, where the waiting requests of all replicas
 * form one queue. The replica's own count applies too, as it is all there is when Redis is gone or emptied.
 */
export class RedisRateLimiter extends LocalRateLimiter {
  override readonly pollInterval = POLL_INTERVAL;

  readonly #store: RateLimitStore;
  readonly #clock: Clock;
  /** The waiting entries that Redis has been told of, and those that it has not. */
  readonly #listed = new Set<QueueEntry>();
  readonly #unlisted = new Set<QueueEntry>();
  #usedByOthers: number[] = [];
  #stopPolling: Cancel | undefined;

  constructor(options: LimiterOptions, store: RateLimitStore) {
    super(options);
    this.#store = store;
    this.#clock = options.clock;
    // In Redis, an entry on a paused route would hold up the other routes.
    this.on('pause', (route) => {
      for (const entry of [...this.#listed].filter(({ request }) => request.route === route)) {
        this.remove(entry);
        this.add(entry);
      }
    });
  }

  override get quotas(): Quota[] {
    return super.quotas.map((own, index) => {
      const usedByOthers = this.#usedByOthers[index] ?? 0;
      return { ...own, used: own.used + usedByOthers, usedByOthers };
    });
  }

  /** What the other replicas use is read ahead of any scrape, so that none has to wait for Redis. */
  override start(): void {
    this.#stopPolling = every(this.#clock, POLL_INTERVAL, () => void this.#readUse());
  }

  override stop(): void {
    this.#stopPolling?.();
  }

  override isFreeFor(): boolean {
    return false;
  }

  override add(entry: QueueEntry): void {
    this.#unlisted.add(entry);
  }

  /** Redis is asked also while the own count says to wait, as that keeps this replica's places in the shared queue. */
  override async reserve(first: QueueEntry): Promise<number> {
    const ownWait = this.waitFor(first.request, NONE_AHEAD);
    const wait = Math.max(ownWait, await this.#ask(first, { takeSlot: ownWait === 0 }));
    if (wait > 0) this.#listTheRest();
    return wait;
  }

  override remove(entry: QueueEntry): void {
    this.#unlisted.delete(entry);
    if (this.#listed.delete(entry)) this.#store.leave(entry);
  }

  override take(entry: QueueEntry): void {
    super.take(entry);
    this.#listed.delete(entry);
    this.#unlisted.delete(entry);
  }

  override settle(entry: QueueEntry): void {
    super.settle(entry);
    this.#store.settle(entry);
  }

  override release(entry: QueueEntry): void {
    super.release(entry);
    this.#store.leave(entry);
  }

  protected override pauseRoute(route: string, duration: number): void {
    if (duration > 0) this.#store.pause(route, duration);
    super.pauseRoute(route, duration);
  }

  async #ask(entry: QueueEntry, { takeSlot }: { takeSlot: boolean }): Promise<number> {
    const { route } = entry.request;
    const pausedFor = this.pausedFor(route);
    if (pausedFor > 0) return pausedFor;
    this.#unlisted.delete(entry);
    this.#listed.add(entry);
    const { wait, pause } = await this.#store.ask(entry, takeSlot);
    if (pause > 0) this.extendPause(route, pause);
    return wait;
  }

  /**
   * Only while the limit holds this replica up. If anything else does, its entries could not use a slot, and would
   * only block other replicas.
   */
  #listTheRest(): void {
    for (const entry of [...this.#unlisted].filter(({ request }) => this.pausedFor(request.route) === 0)) {
      void this.#ask(entry, { takeSlot: false }).then((wait) => this.emit('estimate', entry, wait));
    }
  }

  async #readUse(): Promise<void> {
    const before = this.#ownUse();
    const all = (await this.#store.used()) ?? [];
    // A call of our own that begins or lapses while Redis is asked must not pass for another replica's.
    const own = this.#ownUse().map((used, index) => Math.max(used, before[index] ?? 0));
    this.#usedByOthers = all.map((used, index) => Math.max(0, used - (own[index] ?? 0)));
  }

  #ownUse(): number[] {
    return super.quotas.map(({ used }) => used);
  }
}
