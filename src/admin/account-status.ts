import type { RecentFailure } from '../telemetry/request-outcomes.ts';
import { outcomeOf } from '../telemetry/token-events.ts';
import { TokenFailure } from '../token/token.ts';
import { formatExactly } from '../util/duration.ts';
import { basePathOf } from '../util/hosts.ts';
import type { AccountView, SubsiteView } from './view.ts';

export type AccountStatus = ReturnType<typeof accountStatus>;
export type ApiStatus = ReturnType<typeof apiStatus>;
export type PacingStatus = NonNullable<ReturnType<typeof pacingStatus>>;
export type TokenStatus = ReturnType<typeof tokenStatus>;
export type FailureStatus = ReturnType<typeof failureStatus>;
export type CallStatus = ReturnType<typeof callStatus>;

export const iso = (wall: number): string => new Date(wall).toISOString();

/** One account's share of `/status`. `toWall` turns a time on the monotonic clock into one on the wall clock. */
export function accountStatus(account: AccountView, url: string | undefined, toWall: number) {
  const { settings, subsites, renewals, pool, queue, inFlight } = account;
  const { problems, totals, outcomes } = account.events;
  const id = settings.clientId.current.reveal();
  return {
    name: settings.name,
    clientId: `${id.length > 4 ? id[0] : ''}…${/.(@[^@]*)$/.exec(id)?.[1] ?? ''}`,
    upstream: settings.upstreamUrl.origin + basePathOf(settings.upstreamUrl),
    /** Where its apps call the sidecar. */
    listen: url ?? null,
    readOnly: settings.readOnly,
    priority: settings.priority,
    tokens: subsites.map((validity) => tokenStatus(validity, toWall)),
    recentCalls: renewals.map(callStatus),
    api: apiStatus(account, toWall),
    pacing: pacingStatus(account, toWall),
    connections: { open: pool.open, limit: settings.maxConnections, waiting: queue.waiting.forConnection },
    /** Apart from `inFlight`, these count from the start of the process. */
    requests: { inFlight: inFlight.count, ...outcomes.totals, ...totals },
    /** The last request that counted was a failure. */
    lastRequestFailed: outcomes.lastFailure !== undefined,
    /** Newest first. */
    recentFailures: outcomes.recentFailures.map((failure) => failureStatus(failure, toWall)),
    observedQuota: quotaStatus(account, toWall),
    /** The last of each of the sidecar's own errors, newest first. */
    lastErrors: [...problems]
      .sort(([, a], [, b]) => b.at - a.at)
      .map(([code, { at, detail }]) => ({ code, at: iso(at + toWall), detail })),
  };
}

function apiStatus({ health, quota, clock, speed: { latest, overdue } }: AccountView, toWall: number) {
  const { state, servedAt, failedAt, diagnosis } = health;
  return {
    state,
    lastServedAt: Number.isFinite(servedAt) ? iso(servedAt + toWall) : null,
    /** This replica's calls. */
    servedInLastMinute: quota.servedInMinuteBefore(clock.now()),
    lastFailure: diagnosis ? { at: iso(failedAt + toWall), cause: diagnosis.cause, advice: diagnosis.advice } : null,
    /** How long the latest responses took to begin. Null when there are none. */
    speed: latest
      ? {
          calls: latest.calls,
          p75Ms: Math.round(latest.p75),
          longestMs: Math.round(latest.longest),
          slow: latest.isSlow,
        }
      : null,
    /** The calls that have waited for three seconds, while the API has served none. */
    overdue,
  };
}

function failureStatus(failure: RecentFailure, toWall: number) {
  const { at, method, route, status, attempts } = failure;
  const { code = null, fault = null, requestId = null, traceId = null, errorId = null } = failure;
  return { at: iso(at + toWall), method, route, status, code, fault, attempts, requestId, traceId, errorId };
}

/** What this replica was served before the API's latest run of 429s. Null when there has been none. */
function quotaStatus({ quota: { latest } }: AccountView, toWall: number) {
  if (!latest) return null;
  const { startedAt, inSecond, inMinute, announced } = latest;
  return { at: iso(startedAt + toWall), servedInSecond: inSecond, servedInMinute: inMinute, announced };
}

/** Null without a rate limit. */
function pacingStatus({ queue, clock }: AccountView, toWall: number) {
  const { limiter, waiting, lastWait } = queue;
  const quotas = (limiter?.quotas ?? []).map(({ count, window, used, usedByOthers }) => ({
    limit: count,
    periodSeconds: window / 1000,
    used,
    usedByThisReplica: used - usedByOthers,
    usedByOthers,
    free: Math.max(0, count - used),
  }));
  const limits = quotas.map(({ limit, periodSeconds }) => ({ limit, periodSeconds }));
  if (!limiter) return null;
  const pauses = limiter.pauses.filter(({ until }) => until > clock.now()).sort((a, b) => b.until - a.until);
  return {
    /** The first of `limits`. Null with `auto`, which has none. */
    ...(limits[0] ?? { limit: null, periodSeconds: null }),
    /** The pace that `auto` has found for background calls. Null with a number. */
    backgroundPerMinute: limiter.adaptivePace ? Math.round(600 * limiter.adaptivePace) / 10 : null,
    limits,
    /** Each limit with the calls that count against it now. */
    quotas,
    /** The end of the longest pause that the API has asked for. Null when none lasts. */
    pausedUntil: pauses[0] ? iso(pauses[0].until + toWall) : null,
    pausedRoutes: pauses.map(({ route }) => route),
    waiting: waiting.forLimit,
    backgroundWaiting: waiting.background,
    /** The last request that had to wait for its permit. Null when none has. */
    lastWait: lastWait ? { at: iso(lastWait.endedAt + toWall), milliseconds: Math.round(lastWait.took) } : null,
  };
}

function tokenStatus({ tokenManager, tokenState }: SubsiteView, toWall: number) {
  const { subsite, failure, nextAt } = tokenManager;
  const token = tokenManager.current();
  return {
    subsite,
    valid: tokenState === 'valid',
    /** It has not expired, but the API refuses it and no other can be had. */
    refused: tokenState === 'refused',
    /** The client id has changed, and the new one has no token yet. */
    previousClient: tokenManager.usesPreviousClient,
    issuedAt: token ? iso(token.askedAt + toWall) : null,
    expiresAt: token ? iso(token.askedAt + token.lifetime + toWall) : null,
    nextCallAt: iso(nextAt + toWall),
    error: failure ? { rejected: failure.rejected, cause: failure.message, advice: failure.advice } : null,
  };
}

function callStatus(renewal: AccountView['renewals'][number]) {
  const { at, subsite, trigger, result, duration } = renewal;
  return {
    at: iso(at),
    subsite,
    trigger,
    outcome: outcomeOf(renewal),
    /** Another replica made the call. */
    adopted: result.adopted === true,
    milliseconds: Math.round(duration),
    detail: result instanceof TokenFailure ? result.message : `A token for ${formatExactly(result.lifetime)}.`,
  };
}
