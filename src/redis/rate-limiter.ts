import type { LimiterOptions } from '../queue/local-rate-limiter.ts';
import { NONE_AHEAD, type PermitRequest, type QueueEntry } from '../queue/permit-request.ts';
import type { Quota } from '../queue/rate-limiter.ts';
import { longestWindow, reserveOf } from '../queue/sliding-window.ts';
import type { RateLimitStore } from './rate-limit-store.ts';
import { POLL_INTERVAL, SharedPauseLimiter } from './shared-pause-limiter.ts';

/**
 * A limit with a number, for all replicas together. Each call takes a slot in Redis, where the waiting requests of all
 * replicas form one queue. The replica's own count applies too, as it is all there is when Redis has been emptied.
 */
export class RedisRateLimiter extends SharedPauseLimiter {
  override readonly pollInterval = POLL_INTERVAL;

  /** The waiting entries that Redis has been told of, and those that it has not. */
  readonly #listed = new Set<QueueEntry>();
  readonly #unlisted = new Set<QueueEntry>();
  /** What the other replicas had used of each rate when Redis last told, and on which connection, while that lasts. */
  #others: { used: number[]; readAt: number; epoch?: number } = { used: [], readAt: 0 };

  constructor(options: LimiterOptions, store: RateLimitStore) {
    super(options, store);
    // In Redis, an entry on a paused route would hold up the other routes.
    this.on('pause', (route) => {
      for (const entry of [...this.#listed].filter(({ request }) => request.route === route)) {
        this.remove(entry);
        this.add(entry);
      }
    });
  }

  /** While Redis is away, the others' last known use counts for one more period. */
  override get quotas(): Quota[] {
    const age = this.clock.now() - this.#others.readAt;
    return super.quotas.map((own, index) => {
      const usedByOthers = age < Math.max(own.window, 2 * POLL_INTERVAL) ? (this.#others.used[index] ?? 0) : 0;
      return { ...own, used: own.used + usedByOthers, usedByOthers };
    });
  }

  override isFreeFor(): boolean {
    return false;
  }

  override add(entry: QueueEntry): void {
    this.#unlisted.add(entry);
  }

  /** Redis is asked also while the own count says to wait, as that keeps this replica's places in the shared queue. */
  override async reserve(first: QueueEntry): Promise<number> {
    const { request } = first;
    const ownWait = Math.max(this.waitFor(request, NONE_AHEAD), this.#waitForLostCalls(request));
    const sharedWait = await this.#ask(first, { takeSlot: ownWait === 0 });
    const wait = Math.max(ownWait, sharedWait ?? this.#waitForLostCalls(request));
    if (wait > 0) this.#listTheRest();
    return wait;
  }

  override remove(entry: QueueEntry): void {
    this.#unlisted.delete(entry);
    if (this.#listed.delete(entry)) this.store.leave(entry);
  }

  override take(entry: QueueEntry): void {
    super.take(entry);
    this.#listed.delete(entry);
    this.#unlisted.delete(entry);
  }

  override settle(entry: QueueEntry): void {
    super.settle(entry);
    this.store.settle(entry);
  }

  override release(entry: QueueEntry): void {
    super.release(entry);
    this.store.leave(entry);
  }

  /** Pauses come with each reply to `ask`, so the timer only keeps the count fresh, for a scrape or an outage of Redis. */
  protected override async poll(): Promise<void> {
    const before = this.#ownUse();
    this.#noteUse(await this.store.used(), before);
  }

  /** Undefined while Redis is away. */
  async #ask(entry: QueueEntry, { takeSlot }: { takeSlot: boolean }): Promise<number | undefined> {
    const { route } = entry.request;
    const pausedFor = this.pausedFor(route);
    if (pausedFor > 0) return pausedFor;
    this.#unlisted.delete(entry);
    this.#listed.add(entry);
    const before = this.#ownUse();
    const reply = await this.store.ask(entry, takeSlot);
    this.#noteUse(reply?.used, before);
    if (reply?.pause) this.extendPause(route, reply.pause);
    return reply?.wait;
  }

  /** Redis is away, or has been and may have come back empty. Until it has shown the calls again, `#others` stands in. */
  #mayHaveLostCalls(): boolean {
    return this.#others.epoch !== this.store.epoch;
  }

  /** When the others' calls lapse is not known, so the request is not refused for them: it asks again. */
  #waitForLostCalls({ priority }: PermitRequest): number {
    const age = this.clock.now() - this.#others.readAt;
    const isFull = (quota: Quota): boolean =>
      age < quota.window &&
      quota.usedByOthers > 0 &&
      quota.used >= quota.count - (priority === 'background' ? reserveOf(quota) : 0);
    return this.#mayHaveLostCalls() && this.quotas.some(isFull) ? POLL_INTERVAL / 10 : 0;
  }

  /**
   * Only while the limit holds this replica up. If anything else does, its entries could not use a slot, and would
   * only block other replicas.
   */
  #listTheRest(): void {
    for (const entry of [...this.#unlisted].filter(({ request }) => this.pausedFor(request.route) === 0)) {
      void this.#ask(entry, { takeSlot: false }).then((wait = 0) => this.emit('estimate', entry, wait));
    }
  }

  /** A call of our own that begins or lapses while Redis is asked must not pass for another replica's. */
  #noteUse(all: number[] | undefined, ownBefore: number[]): void {
    if (!all) {
      this.#others.epoch = undefined;
      return;
    }
    const own = this.#ownUse().map((used, index) => Math.max(used, ownBefore[index] ?? 0));
    if (this.#mayHaveLostCalls() && this.#showsLostCalls(all, own)) return;
    const used = all.map((total, index) => Math.max(0, total - (own[index] ?? 0)));
    this.#others = { used, readAt: this.clock.now(), epoch: this.store.epoch };
  }

  /** Calls lapse during an outage too, so only a count that has fallen by half is taken for lost data. */
  #showsLostCalls(all: number[], own: number[]): boolean {
    const isRecent = this.clock.now() - this.#others.readAt < longestWindow(this.quotas);
    const known = Math.max(...own.map((used, index) => used + (this.#others.used[index] ?? 0)));
    return isRecent && Math.max(...all) < known / 2;
  }

  #ownUse(): number[] {
    return super.quotas.map(({ used }) => used);
  }
}
