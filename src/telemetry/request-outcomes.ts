import { createHash } from 'node:crypto';
import type { Request } from 'express';
import type { Clock } from '../util/clock.ts';
import type { Logger } from '../util/logger.ts';
import { SAFE_METHODS } from '../util/methods.ts';
import type { ProblemCode } from '../util/problem.ts';
import { type IdSettings, idsOf, type RequestIds } from './request-ids.ts';
import type { RequestRecord } from './request-record.ts';
import { type Failure, RouteHealth } from './route-health.ts';

const FAILURES_KEPT = 20;
/** So many failures are logged at once, and after those one for each `interval`. */
const WARNINGS = { burst: 20, interval: 1000 };
/** The sidecar's refusals of an app's own mistakes. */
const APP_MISTAKES: ProblemCode[] = ['access_denied', 'unknown_subsite', 'bad_request', 'method_not_allowed'];
const TOKEN_ERRORS: ProblemCode[] = ['token_unavailable', 'credentials_rejected'];
/** Outside searches: not in the subscription, no such id, withdrawn, or a browser that asks for its favicon. */
const ABOUT_ONE_PATH = [401, 403, 404, 410];

export type RecentFailure = Failure & RequestIds & Pick<RequestRecord, 'method' | 'route' | 'attempts'>;

/** Health as the app sees it: how each of an account's requests ended. The page, `/status` and the metrics read this. */
export class RequestOutcomes {
  readonly routes = new Map<string, RouteHealth>();
  /** Newest first. */
  readonly recentFailures: RecentFailure[] = [];
  /** The rest of `received` are closed documents, an app's own mistakes, and hang-ups. */
  readonly totals = { received: 0, succeeded: 0, failed: 0 };
  /** Set while the last request that counted was a failure. */
  lastFailure: RecentFailure | undefined;

  readonly #settings: IdSettings;
  readonly #log: Logger;
  readonly #clock: Clock;
  #tokenErrorsSince: number | undefined;
  /** When the allowance of warnings will be whole again, and how many failures it has kept out of the log. */
  readonly #warnings = { restoredAt: Number.NEGATIVE_INFINITY, skipped: 0 };

  constructor(settings: IdSettings, log: Logger, clock: Clock) {
    this.#settings = settings;
    this.#log = log;
    this.#clock = clock;
  }

  /** Takes in a request that has ended. Returns it as a recent failure, if it is one. */
  note(record: RequestRecord, req: Request): RecentFailure | undefined {
    const { method, route, attempts } = record;
    const outcome = outcomeOf(record, req);
    this.totals.received++;
    if (outcome === 'not counted') return undefined;
    if (outcome === 'success') {
      this.totals.succeeded++;
      this.lastFailure = undefined;
      this.#route(route).succeeded();
      return undefined;
    }
    const failure = { ...outcome, method, route, attempts, ...idsOf(record, req, this.#settings) };
    this.totals.failed++;
    this.lastFailure = failure;
    // With a safe method, the same URL means the same request.
    this.#route(route).failed(outcome, SAFE_METHODS.includes(method) ? hashOf(req.originalUrl) : undefined);
    if (this.recentFailures.unshift(failure) > FAILURES_KEPT) this.recentFailures.pop();
    if (failure.code && TOKEN_ERRORS.includes(failure.code)) this.#tokenErrorsSince ??= failure.at;
    this.#warn(failure);
    return failure;
  }

  outageEnded(since: number): void {
    for (const route of this.routes.values()) route.outageEnded(since);
  }

  tokenObtained(): void {
    if (this.#tokenErrorsSince !== undefined) this.outageEnded(this.#tokenErrorsSince);
    this.#tokenErrorsSince = undefined;
  }

  #route(name: string): RouteHealth {
    let route = this.routes.get(name);
    if (!route) {
      route = new RouteHealth(this.#clock);
      this.routes.set(name, route);
    }
    return route;
  }

  #warn({ at: _at, ...failure }: RecentFailure): void {
    const now = this.#clock.now();
    const warnings = this.#warnings;
    const restoredAt = Math.max(warnings.restoredAt, now) + WARNINGS.interval;
    if (restoredAt - now > WARNINGS.burst * WARNINGS.interval) {
      warnings.skipped++;
      return;
    }
    this.#log.warn({ ...failure, notLogged: warnings.skipped || undefined }, 'the app got a failure');
    Object.assign(warnings, { restoredAt, skipped: 0 });
  }
}

function outcomeOf(record: RequestRecord, req: Request): Failure | 'success' | 'not counted' {
  const { route, status, problem, isCut, attempt, arrivedAt: at } = record;
  if (problem) {
    const { code, reason } = problem;
    if (APP_MISTAKES.includes(code)) return 'not counted';
    return { status, code, reason, at, fault: isCut ? 'broken off' : undefined };
  }
  const headers = attempt?.response?.headers;
  // The app hung up, before the response or halfway through it.
  if (!headers || isCut) return 'not counted';
  const isSearch = route === '/search';
  // Cloudflare marks its challenges, which are about the caller and not about the path.
  const isAboutPath = !isSearch && ABOUT_ONE_PATH.includes(status) && !headers['cf-mitigated'];
  if (status >= 400) return isAboutPath ? 'not counted' : { status, at };
  // A document may be a web page, or lie elsewhere.
  if (!isSearch || status === 304) return 'success';
  if (status >= 300) return { status, fault: 'redirect', at };
  const isWebPage = /html/i.test(headers['content-type'] ?? '') && !/text\/html/i.test(req.headers.accept ?? '');
  return isWebPage ? { status, fault: 'web page', at } : 'success';
}

function hashOf(url: string): string {
  return createHash('sha256').update(url).digest('base64');
}
