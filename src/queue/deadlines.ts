import type { Clock } from '../util/clock.ts';
import { formatDuration } from '../util/duration.ts';
import { Problem } from '../util/problem.ts';
import { Patience } from './adaptive-timeout.ts';
import type { Entry, Priority } from './permit-request.ts';
import { pauseUntil } from './route-pause.ts';

/** An expected wait is only a lower bound. Refusing from this share of the limit on keeps refusals from coming late. */
const SHARE_OF_PATIENCE = 0.9;
const NEVER = Number.POSITIVE_INFINITY;

const APPS_HANG_UP = 'and apps have been hanging up after such waits';
const STOPPING = 'and the sidecar is stopping';
export const WHY_NO_TURN: Record<Priority, string> = {
  normal: 'LI_RATE_LIMIT is used up',
  background: 'LI_RATE_LIMIT has no room for more background requests',
};

/** How long someone may stand in line, and the refusal for one who would stand there longer. */
export class Deadlines {
  readonly patience: Record<Priority, Patience>;
  /** No turn is waited for past this time, once the sidecar is stopping. */
  closesAt = NEVER;
  /** When a connection was last handed out. */
  movedAt = 0;

  readonly #longestStandstill: number;
  readonly #clock: Clock;

  constructor(longestStandstill: number, clock: Clock) {
    this.patience = { normal: new Patience(clock), background: new Patience(clock) };
    this.#longestStandstill = longestStandstill;
    this.#clock = clock;
  }

  /** The moments at which the entry's wait may have to begin or end. */
  timesOf(entry: Entry): number[] {
    return [entry.ticket.notBefore ?? 0, entry.ticket.deadline, this.#forConnection(entry)];
  }

  /** For an entry that has to `wait` for the rate limit, of which `pause` is the API's. Undefined if it may. */
  refuseWait({ ticket, joinedAt }: Entry, wait: number, pause: number): Problem | undefined {
    const { priority, route, deadline, longestPause = NEVER } = ticket;
    const turnAt = this.#clock.now() + wait;
    const longest = this.#longestWait(priority);
    const refuse = (why: string): Problem => {
      const cause = pause > wait / 2 ? pauseUntil(this.#clock.wall() + pause, route) : WHY_NO_TURN[priority];
      const detail = `${cause}. This request's turn is ${formatDuration(wait)} away, ${why}.`;
      return new Problem('rate_limited', detail, { retryAfter: wait });
    };
    if (wait <= 0) return undefined;
    if (turnAt > joinedAt + longest || wait > SHARE_OF_PATIENCE * longest) {
      this.patience[priority].refusedSomeone();
      return refuse(APPS_HANG_UP);
    }
    if (turnAt > deadline || pause > longestPause) return refuse('past LI_QUEUE_TIMEOUT');
    return turnAt > this.closesAt ? refuse(STOPPING) : undefined;
  }

  /** For an entry that finds every connection busy. Undefined if it may go on waiting. */
  refuseBusy(entry: Entry): Problem | undefined {
    const now = this.#clock.now();
    if (now < this.#forConnection(entry)) return undefined;
    const { ticket, joinedAt } = entry;
    const isPastPatience = now >= joinedAt + this.#longestWait(ticket.priority);
    if (isPastPatience) this.patience[ticket.priority].refusedSomeone();
    const shortened = isPastPatience ? APPS_HANG_UP : now >= this.closesAt && STOPPING;
    const why = shortened ? `, ${shortened}` : ' with long answers, or with apps that read slowly';
    const detail = `No connection to the API came free for this request in ${formatDuration(now - joinedAt)}: all of LI_MAX_CONNECTIONS are busy${why}.`;
    return new Problem('overloaded', detail, { retryAfter: 1000 });
  }

  #forConnection({ ticket: { priority, connectionDeadline = NEVER }, joinedAt }: Entry): number {
    const stuckAt = Math.max(joinedAt, this.movedAt) + this.#longestStandstill;
    return Math.min(connectionDeadline, stuckAt, joinedAt + this.#longestWait(priority), this.closesAt);
  }

  #longestWait(priority: Priority): number {
    return this.patience[priority].learned?.longestWait ?? NEVER;
  }
}
