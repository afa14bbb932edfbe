import type { Request } from 'express';
import type { AccountSettings } from '../config/settings.ts';
import { SAME_HANG_UP } from '../queue/adaptive-timeout.ts';
import { PRIORITIES, type Priority } from '../queue/permit-request.ts';
import type { QueueEvents } from '../queue/request-queue.ts';
import { pauseUntil } from '../queue/route-pause.ts';
import { kindOf } from '../queue/sliding-window.ts';
import { GIVE_UP_REASONS, type GiveUpReason, REPLAY_REASONS, RETRY_REASONS, type Reason } from '../retry/history.ts';
import { MEMORY_ACTIONS, type MemoryAction } from '../runtime/memory/pressure.ts';
import type { Clock } from '../util/clock.ts';
import { type Diagnosis, THROTTLED_ADVICE } from '../util/diagnosis.ts';
import { formatDuration } from '../util/duration.ts';
import type { Logger } from '../util/logger.ts';
import { PROBLEMS, type Problem } from '../util/problem.ts';
import type { Metrics } from './metrics.ts';
import { traceIdOf } from './request-ids.ts';
import { RequestOutcomes } from './request-outcomes.ts';
import type { RequestRecord } from './request-record.ts';

/** An outage under load would otherwise write a log line for every request. */
const WARNING_INTERVAL = 10_000;

/** The status page reports an error for this long after it was given, so that someone has the time to see it. */
export const SHOWN_FOR = 30_000;
/** An app that leaves the queue sooner has not given up on it. */
const ABANDONED = { after: 1000, kept: 1000 };
const LOOKUPS = ['hit', 'waited', 'failed'] as const;
const TEST_RESULTS = ['served', 'refused', 'unclear'] as const;

/** Something that keeps happening. It is logged as a warning only now and then. */
interface Recurring {
  at: number;
  since: number;
  warnedAt: number;
  detail: string;
}

export const LEAK_ADVICE = 'Have the app use one HTTP client for all its calls, or close each client after use.';
export const MEMORY_ADVICE = 'Raise the memory limit, or have the app read each response as it comes.';
export const GAVE_UP_ADVICE = "Send fewer requests, raise LI_RATE_LIMIT, or raise the app's time-out.";

export function gaveUpDetail(maxWait: number): string {
  const wasted =
    'Three calls in a row were wasted: each app hung up before its response, after a long wait for a turn.';
  return `${wasted} A request that would wait over ${formatDuration(maxWait)} is now refused at once.`;
}

const NEAR_THE_LIMIT: Record<MemoryAction, string> = {
  close: "The app's connections are closed after their response.",
  refuse: 'New requests are refused.',
  cut: 'The downloads and uploads that hold the most memory are cut.',
};

/** Turns what an account's requests report into metrics and log lines. */
export class RequestEvents implements QueueEvents {
  readonly outcomes: RequestOutcomes;
  /** The latest normal requests whose apps gave up after a long wait in the queue, oldest first. */
  readonly abandoned: { at: number; waited: number }[] = [];
  /** Counts that the status page shows too. `localLogins` are those at the sidecar's own `/token`. */
  readonly totals = { forwarded: 0, retries: 0, saved: 0, givenUp: 0, localLogins: 0 };
  /** The last time that each of the sidecar's own errors was given, and since when it has come without a break. */
  readonly problems = new Map<string, Recurring & Pick<Problem, 'reason'>>();
  /** The same for the closing of an app's idle connection. */
  leak: Recurring | undefined;
  /** And for each thing that is done near the memory limit. */
  readonly memoryActions = new Map<MemoryAction, Recurring>();

  #pause: Recurring | undefined;
  #gaveUp: Recurring | undefined;
  readonly #account: string;
  readonly #requestLevel: 'info' | 'debug';
  readonly #throttledAdvice: string;
  readonly #metrics: Metrics;
  readonly #log: Logger;
  readonly #clock: Clock;

  constructor(settings: AccountSettings, metrics: Metrics, log: Logger, clock: Clock) {
    const { name: account, accessLog, rateLimit } = settings;
    this.outcomes = new RequestOutcomes(settings, log, clock);
    this.#account = account;
    this.#requestLevel = accessLog ? 'info' : 'debug';
    this.#throttledAdvice = THROTTLED_ADVICE[kindOf(rateLimit)];
    this.#metrics = metrics;
    this.#log = log;
    this.#clock = clock;
    // A series that starts at 1 shows no increase, so alerts would miss the first error.
    for (const reason of Object.keys(PROBLEMS)) metrics.errors.inc({ account, reason }, 0);
    for (const reason of REPLAY_REASONS) metrics.replays.inc({ account, reason }, 0);
    for (const reason of RETRY_REASONS) metrics.retries.inc({ account, reason }, 0);
    for (const reason of GIVE_UP_REASONS) metrics.givenUp.inc({ account, reason }, 0);
    for (const result of LOOKUPS) metrics.lookups.inc({ account, result }, 0);
    for (const outcome of TEST_RESULTS) metrics.testCalls.inc({ account, outcome }, 0);
    for (const action of MEMORY_ACTIONS) metrics.memoryActions.inc({ account, action }, 0);
    for (const priority of PRIORITIES) metrics.apiCalls.inc({ account, priority }, 0);
    if (rateLimit) metrics.queueWait.zero({ account });
    metrics.saved.inc({ account }, 0);
    metrics.requests.inc({ account, method: 'GET', route: '/search', code: 200 }, 0);
    metrics.requestDuration.zero({ account, route: '/search' });
  }

  request(record: RequestRecord, req: Request): void {
    const { method, route, priority, status, arrivedAt, waited, attempts, isCut } = record;
    const account = this.#account;
    const duration = this.#clock.now() - arrivedAt;
    this.#metrics.requests.inc({ account, method, route, code: status });
    this.#metrics.requestDuration.observe({ account, route }, duration / 1000);
    const isLocalLogin = attempts === 0 && route === '/token' && status === 200;
    if (attempts > 0) this.totals.forwarded++;
    if (isLocalLogin) this.totals.localLogins++;
    const { requestId, errorId } = (isLocalLogin ? undefined : this.outcomes.note(record, req)) ?? {};
    if (!this.#log.isLevelEnabled(this.#requestLevel)) return;
    const times = { ms: Math.round(duration), waitedMs: Math.round(waited) };
    const ids = { traceId: traceIdOf(record, req.headers), requestId, errorId };
    const line = { method, route, priority, status, ...times, attempts, cut: isCut || undefined, ...ids };
    this.#log[this.#requestLevel](line, 'request');
  }

  lookup(result: (typeof LOOKUPS)[number]): void {
    this.#metrics.lookups.inc({ account: this.#account, result });
  }

  sentAgain(reason: Reason): void {
    const isReplay = REPLAY_REASONS.some((each) => each === reason);
    this.totals.retries++;
    this.#metrics[isReplay ? 'replays' : 'retries'].inc({ account: this.#account, reason });
    this.#log.debug({ reason }, isReplay ? 'request replayed' : 'request retried');
  }

  saved(): void {
    this.totals.saved++;
    this.#metrics.saved.inc({ account: this.#account });
  }

  gaveUp(reason: GiveUpReason): void {
    this.totals.givenUp++;
    this.#metrics.givenUp.inc({ account: this.#account, reason });
  }

  testCall(outcome: (typeof TEST_RESULTS)[number]): void {
    this.#metrics.testCalls.inc({ account: this.#account, outcome });
    this.#log.debug({ outcome }, 'test call');
  }

  uselessTestPath(subsite: string): void {
    const advice = 'Set LI_TEST_PATH to a cheap GET that works for this account, or to off.';
    this.#log.warn({ subsite, advice }, 'LI_TEST_PATH fails while other requests are served');
  }

  failuresBegan({ cause, advice }: Diagnosis): void {
    this.#log.warn({ cause, advice }, 'calls to the API are failing');
  }

  outageEnded(since: number): void {
    this.outcomes.outageEnded(since);
  }

  failuresEnded(duration: number): void {
    this.#log.info({ lasted: formatDuration(duration) }, 'calls to the API succeed again');
  }

  problem({ code, reason, message: detail }: Problem): void {
    const latest = this.#warnAgain(this.problems.get(code), detail, 'request failed', { code });
    this.problems.set(code, { ...latest, reason });
    this.#metrics.errors.inc({ account: this.#account, reason: code });
  }

  permit(priority: Priority, sinceArrival: number): void {
    if (priority === 'normal') this.#metrics.queueWait.observe({ account: this.#account }, sinceArrival / 1000);
  }

  called(priority: Priority): void {
    this.#metrics.apiCalls.inc({ account: this.#account, priority });
  }

  leftQueue(priority: Priority, waited: number): void {
    const at = this.#clock.now();
    const isSameApp = at - (this.abandoned.at(-1)?.at ?? Number.NEGATIVE_INFINITY) < SAME_HANG_UP;
    if (priority !== 'normal' || waited < ABANDONED.after || isSameApp) return;
    if (this.abandoned.push({ at, waited }) > ABANDONED.kept) this.abandoned.shift();
  }

  appsGaveUp(maxWait: number): void {
    const message = 'apps hang up after a long wait: the queue is kept short';
    this.#gaveUp = this.#warnAgain(this.#gaveUp, gaveUpDetail(maxWait), message, { advice: GAVE_UP_ADVICE });
  }

  paused(route: string, duration: number): void {
    const detail = `${pauseUntil(this.#clock.wall() + duration, route)}.`;
    // A long pause is news also when a short one has just been told.
    const last = duration < WARNING_INTERVAL ? this.#pause : undefined;
    this.#pause = this.#warnAgain(last, detail, 'the API asked for a pause', { advice: this.#throttledAdvice });
  }

  idleClosed(open: number): void {
    const detail = `With ${open} connections open, the one that has been idle longest is closed for each new one.`;
    this.leak = this.#warnAgain(this.leak, detail, 'an app leaks connections', { advice: LEAK_ADVICE });
  }

  nearMemoryLimit(action: MemoryAction): void {
    const [last, fields] = [this.memoryActions.get(action), { action, advice: MEMORY_ADVICE }];
    this.memoryActions.set(action, this.#warnAgain(last, NEAR_THE_LIMIT[action], 'memory is near its limit', fields));
    this.#metrics.memoryActions.inc({ account: this.#account, action });
  }

  #warnAgain(last: Recurring | undefined, detail: string, message: string, fields: object): Recurring {
    const at = this.#clock.now();
    const since = last && at - last.at < SHOWN_FOR ? last.since : at;
    const isNews = !last || at - last.warnedAt >= WARNING_INTERVAL;
    this.#log[isNews ? 'warn' : 'debug']({ ...fields, detail }, message);
    return { at, since, warnedAt: isNews ? at : last.warnedAt, detail };
  }
}
