import type { Clock } from '../util/clock.ts';
import { formatDuration } from '../util/duration.ts';
import { Problem } from '../util/problem.ts';
import { AdaptiveQueueTimeout } from './adaptive-timeout.ts';
import type { Priority, QueueEntry } from './permit-request.ts';
import { pauseUntil } from './route-pause.ts';

/** An expected wait is only a lower bound. Refusing from this share of the limit on keeps refusals from coming late. */
const SHARE_OF_TIMEOUT = 0.9;

const APPS_HANG_UP = 'and apps have been hanging up after such waits';
const STOPPING = 'and the sidecar is stopping';

/** How long a request may wait for a permit, and the error for one that would wait longer. */
export class Deadlines {
  readonly timeouts: Record<Priority, AdaptiveQueueTimeout>;
  /** No permit is waited for past this time, once the sidecar is stopping. */
  closesAt = Number.POSITIVE_INFINITY;
  /** When a connection was last handed out. */
  movedAt = 0;

  readonly #maxStandstill: number;
  readonly #clock: Clock;

  constructor(maxStandstill: number, clock: Clock) {
    this.timeouts = { normal: new AdaptiveQueueTimeout(clock), background: new AdaptiveQueueTimeout(clock) };
    this.#maxStandstill = maxStandstill;
    this.#clock = clock;
  }

  /** The moments at which the entry's wait may have to begin or end. */
  timesOf(entry: QueueEntry): number[] {
    return [entry.request.notBefore ?? 0, entry.request.deadline, this.#forConnection(entry)];
  }

  /** For an entry that has to `wait` for the rate limit, of which `pause` is the API's. Undefined if it may. */
  refuseWait({ request, queuedAt }: QueueEntry, wait: number, pause: number): Problem | undefined {
    const { priority, route, deadline } = request;
    const permitAt = this.#clock.now() + wait;
    const longest = this.#maxWait(priority);
    const refuse = (why: string): Problem => {
      const reason = pause > wait / 2 ? 'paused' : priority === 'background' ? priority : 'limit';
      const cause = {
        paused: pauseUntil(this.#clock.wall() + pause, route),
        limit: 'LI_RATE_LIMIT is used up',
        background: 'LI_RATE_LIMIT has no room for more background requests',
      }[reason];
      const detail = `${cause}. This request's turn is ${formatDuration(wait)} away, ${why}.`;
      return new Problem('rate_limited', detail, { reason, retryAfter: wait });
    };
    if (wait <= 0) return undefined;
    if (permitAt > queuedAt + longest || wait > SHARE_OF_TIMEOUT * longest) return refuse(APPS_HANG_UP);
    if (permitAt > deadline) return refuse('past LI_QUEUE_TIMEOUT');
    return permitAt > this.closesAt ? refuse(STOPPING) : undefined;
  }

  /** For an entry that finds every connection busy. Undefined if it may go on waiting. */
  refuseBusy(entry: QueueEntry): Problem | undefined {
    const now = this.#clock.now();
    if (now < this.#forConnection(entry)) return undefined;
    const { request, queuedAt } = entry;
    const isPastTimeout = now >= queuedAt + this.#maxWait(request.priority);
    const shortened = isPastTimeout ? APPS_HANG_UP : now >= this.closesAt && STOPPING;
    const why = shortened ? `, ${shortened}` : ' with long responses, or with apps that read slowly';
    const detail = `No connection to the API came free for this request in ${formatDuration(now - queuedAt)}: all of LI_MAX_CONNECTIONS are busy${why}.`;
    return new Problem('overloaded', detail, { retryAfter: 1000 });
  }

  #forConnection({
    request: { priority, connectionDeadline = Number.POSITIVE_INFINITY },
    queuedAt,
  }: QueueEntry): number {
    const stuckAt = Math.max(queuedAt, this.movedAt) + this.#maxStandstill;
    return Math.min(connectionDeadline, stuckAt, queuedAt + this.#maxWait(priority), this.closesAt);
  }

  #maxWait(priority: Priority): number {
    return this.timeouts[priority].learned?.maxWait ?? Number.POSITIVE_INFINITY;
  }
}
