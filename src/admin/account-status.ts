import { basePathOf } from '../net/hosts.ts';
import type { TokenJudge } from '../recovery/token-judge.ts';
import { outcomeOf } from '../telemetry/token-events.ts';
import { formatDuration } from '../time/duration.ts';
import { TokenFailure } from '../token/token.ts';
import type { AccountView } from './findings.ts';

export type AccountStatus = ReturnType<typeof accountStatus>;
export type ApiStatus = ReturnType<typeof apiStatus>;
export type TokenStatus = ReturnType<typeof tokenStatus>;
export type CallStatus = ReturnType<typeof callStatus>;

export const iso = (wall: number): string => new Date(wall).toISOString();

/** One account's share of `/status`. `toWall` turns a time on the monotonic clock into one on the wall clock. */
export function accountStatus(account: AccountView, toWall: number) {
  const { settings, judges, renewals, api, slots, inFlight } = account;
  const { problems, totals } = account.events;
  const id = settings.clientId.current.reveal();
  return {
    name: settings.name,
    clientId: `${id.length > 4 ? id[0] : ''}…${/.(@[^@]*)$/.exec(id)?.[1] ?? ''}`,
    upstream: settings.upstreamUrl.origin + basePathOf(settings.upstreamUrl),
    tokens: judges.map((judge) => tokenStatus(judge, toWall)),
    recentCalls: renewals.map(callStatus),
    api: apiStatus(account, toWall),
    pacing: pacingStatus(account, toWall),
    connections: { open: api.agent.open, limit: settings.maxConnections, waiting: slots.length },
    /** Apart from `inFlight`, these count from the start of the process. */
    requests: { inFlight: inFlight.count, ...totals },
    /** The last of each of the sidecar's own errors, newest first. */
    lastErrors: [...problems]
      .sort(([, a], [, b]) => b.at - a.at)
      .map(([code, { at, detail }]) => ({ code, at: iso(at + toWall), detail })),
  };
}

function apiStatus({ health, speed: { latest, overdue } }: AccountView, toWall: number) {
  const { state, servedAt, failedAt, trouble } = health;
  return {
    state,
    lastServedAt: Number.isFinite(servedAt) ? iso(servedAt + toWall) : null,
    lastFailure: trouble ? { at: iso(failedAt + toWall), cause: trouble.cause, advice: trouble.advice } : null,
    /** How long the latest answers took to begin. Null when there are none. */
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

/** Null without a rate limit. */
function pacingStatus({ settings: { rateLimit = [] }, pacer, clock }: AccountView, toWall: number) {
  const limits = rateLimit.map(({ count, window }) => ({ limit: count, periodSeconds: window / 1000 }));
  if (!limits[0] || !pacer) return null;
  const { length, lastWait, pause } = pacer;
  return {
    /** The first of `limits`. */
    ...limits[0],
    limits,
    /** Null unless the API has asked for a pause that still lasts. */
    pausedUntil: pause.until > clock.now() ? iso(pause.until + toWall) : null,
    waiting: length,
    /** The last request that had to wait for its turn. Null when none has. */
    lastWait: lastWait ? { at: iso(lastWait.endedAt + toWall), milliseconds: Math.round(lastWait.took) } : null,
  };
}

function tokenStatus({ keeper, tokenState }: TokenJudge, toWall: number) {
  const { subsite, failure, nextAt } = keeper;
  const token = keeper.current();
  return {
    subsite,
    valid: tokenState === 'valid',
    /** It has not expired, but the API refuses it and no other can be had. */
    refused: tokenState === 'refused',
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
    detail: result instanceof TokenFailure ? result.message : `A token for ${formatDuration(result.lifetime)}.`,
  };
}
