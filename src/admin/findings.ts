import type { PROBLEMS } from '../errors/problem.ts';
import { LOWER_THE_LIMIT, type Trouble } from '../errors/trouble.ts';
import type { RequestContext } from '../exchange/context.ts';
import type { RedisLink } from '../fleet/redis-link.ts';
import { ASKED_FOR_PAUSE, pauseUntil } from '../pacing/api-pause.ts';
import type { TokenJudge } from '../recovery/token-judge.ts';
import { LEAK_ADVICE, MEMORY_ADVICE, STANDS_FOR } from '../telemetry/request-events.ts';
import type { Clock } from '../time/clock.ts';
import { formatDuration } from '../time/duration.ts';
import type { Renewal } from '../token/keeper.ts';
import { usableUntil } from '../token/schedule.ts';

/** What the admin port reads. It changes nothing. */
export interface SidecarView {
  clock: Clock;
  startedAt: number;
  isStopping: boolean;
  /** Absent when Redis is not in use. */
  redis: RedisLink | undefined;
  accounts: AccountView[];
}

export interface AccountView extends RequestContext {
  /** The last few, newest first; `at` is on the wall clock. */
  renewals: (Renewal & { subsite: string; at: number })[];
}

/** Where trouble can be. Of two findings that are equally bad, the earlier part's is the likelier cause of the other. */
const PARTS = ['credentials', 'vendor', 'sidecar', 'redis', 'app'] as const;
export type Part = (typeof PARTS)[number];

/** Worst first. A notice is worth knowing, but leaves the sidecar healthy. */
const SEVERITIES = ['down', 'degraded', 'notice'] as const;
export type Severity = (typeof SEVERITIES)[number];

/** One thing that is wrong now. */
export interface Finding extends Trouble {
  part: Part;
  severity: Severity;
  /** The app's requests fail because of it. */
  affectsApp: boolean;
  /** Null when it concerns the whole sidecar. */
  account: string | null;
  /** A clause that "since" and a time can follow. */
  what: string;
  /** On the monotonic clock. Undefined when nothing has kept the time. */
  since: number | undefined;
}

type AccountFinding = Omit<Finding, 'account' | 'affectsApp'> & { affectsApp?: boolean };

/** The sidecar's own errors that neither a keeper nor the API's record accounts for. */
const OWN_ERRORS: Partial<Record<keyof typeof PROBLEMS, Omit<AccountFinding, 'cause' | 'since'>>> = {
  overloaded: {
    part: 'sidecar',
    severity: 'degraded',
    what: 'The sidecar has been overloaded and turning requests away',
    advice: 'Send fewer at once, or look at why answers are slow.',
  },
  rate_limited: {
    part: 'sidecar',
    severity: 'degraded',
    what: "The sidecar's queue has been full and turning requests away",
    advice: 'Send fewer requests, or raise LI_RATE_LIMIT or LI_QUEUE_TIMEOUT.',
  },
  internal_error: {
    part: 'sidecar',
    severity: 'degraded',
    what: 'The sidecar has been failing requests by a fault of its own',
    advice: 'Report it as a bug, with the log line "request failed".',
  },
  access_denied: appError('An app has been refused access'),
  unknown_subsite: appError('An app has been asking for a subsite that is not in LI_SUBSITE'),
  bad_request: appError('An app has been sending requests that are malformed or stall'),
  method_not_allowed: appError('An app has been using a method that is not forwarded'),
};

/** Anyone who can reach the port can cause these, so they do not count against the sidecar's health. */
function appError(what: string): Omit<AccountFinding, 'cause' | 'since'> {
  return { part: 'app', severity: 'notice', what, advice: 'Find that app, and correct it.' };
}

/** All that is wrong, worst first. It only words what the other parts have concluded, so the page and the metrics agree. */
export function findingsOf(view: SidecarView): Finding[] {
  const now = view.clock.now();
  const ofAccount = (account: AccountView): Finding[] =>
    [
      ...pauseFindings(account, now),
      ...apiFindings(account, now),
      ...refusalFindings(account, now),
      ...speedFindings(account),
      ...account.judges.flatMap((judge, index) => tokenFindings(judge, index === 0, view.startedAt, now)),
      ...memoryFindings(account, now),
      ...errorFindings(account, now),
      ...leakFindings(account, now),
      ...waitFindings(account, now),
    ].map((finding) => ({ account: account.settings.name, affectsApp: false, ...finding }));
  return [...view.accounts.flatMap(ofAccount), ...redisFindings(view)].sort(
    (a, b) =>
      SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity) || PARTS.indexOf(a.part) - PARTS.indexOf(b.part),
  );
}

function pauseFindings({ pacer, settings, clock }: AccountView, now: number): AccountFinding[] {
  const left = (pacer?.pause.until ?? now) - now;
  if (left <= 0) return [];
  const affectsApp = left > settings.queueTimeout;
  const what = pauseUntil(clock.wall() + left);
  const cause = 'It answered 429, so its limit is stricter than ours. The queue moves again by itself.';
  const severity = affectsApp ? 'degraded' : 'notice';
  return [{ part: 'vendor', severity, affectsApp, what, since: undefined, cause, advice: LOWER_THE_LIMIT }];
}

function apiFindings({ health }: AccountView, now: number): AccountFinding[] {
  const { state, trouble, troubleSince, failedAt } = health;
  if (!trouble) return [];
  const { cause, advice } = trouble;
  // A sidecar without a file descriptor fails its calls through no fault of the vendor's.
  const isOurs = 'type' in trouble && trouble.type === 'proxy_internal_error';
  const part = trouble.isRefusal ? 'credentials' : isOurs ? 'sidecar' : 'vendor';
  const facts = { part, since: troubleSince ?? failedAt, cause, advice } as const;
  if (state === 'failing') {
    const what = isOnTheWay(trouble) ? 'The API has been out of reach' : 'The API has been failing most requests';
    return [{ ...facts, severity: 'degraded', affectsApp: true, what }];
  }
  const isLingering = troubleSince !== undefined && now - failedAt < STANDS_FOR;
  return isLingering ? [{ ...facts, severity: 'notice', what: 'Some calls to the API have failed' }] : [];
}

/** While the API serves one subsite, it is not failing, although it may refuse every token of another. */
function refusalFindings({ health, judges }: AccountView, now: number): AccountFinding[] {
  return judges.flatMap(({ keeper, lastingRefusal: refusal }) => {
    if (!refusal || now - refusal.refusedAt > STANDS_FOR || keeper.failure || health.state === 'failing') return [];
    const what = `The API has been refusing every token for subsite ${keeper.subsite}`;
    const [cause, advice] = ['The test call is refused too.', 'Check that the subscription covers that subsite.'];
    return [{ part: 'credentials', severity: 'degraded', affectsApp: true, what, since: refusal.since, cause, advice }];
  });
}

function speedFindings({ health, speed: { latest } }: AccountView): AccountFinding[] {
  if (!latest?.isSlow || health.state === 'failing') return [];
  const what = `The API is slow, and takes ${formatDuration(latest.p75)} to answer`;
  const cause = 'That is the time from sending a request to the start of its answer, without any wait in the sidecar.';
  const advice = 'If it lasts, and simple searches are slow too, tell Legal Intelligence.';
  return [{ part: 'vendor', severity: 'notice', what, since: undefined, cause, advice }];
}

function tokenFindings(
  { keeper, tokenState }: TokenJudge,
  isDefault: boolean,
  startedAt: number,
  now: number,
): AccountFinding[] {
  const { subsite, failure, newest } = keeper;
  const affectsApp = tokenState !== 'valid';
  const severity = isDefault && affectsApp ? 'down' : 'degraded';
  if (!failure) {
    if (!affectsApp) return [];
    const what = `Subsite ${subsite} has been waiting for a token`;
    const since = newest ? Math.min(now, usableUntil(newest)) : startedAt;
    const advice = 'Wait for the token call, which ends within LI_TOKEN_TIMEOUT.';
    return [{ part: 'vendor', severity, affectsApp, what, since, cause: 'The token call is under way.', advice }];
  }
  const facts = {
    severity,
    affectsApp,
    since: now - keeper.failingFor,
    cause: failure.message,
    advice: failure.advice,
  } as const;
  const inHand = {
    valid: 'is on its last token',
    refused: 'has only a token that the API refuses',
    none: 'has no token',
  };
  const stakes = `Subsite ${subsite} ${inHand[tokenState]}`;
  if (failure.rejected) {
    return [{ ...facts, part: 'credentials', what: `${stakes}, as the vendor has been rejecting the credentials` }];
  }
  const how = isOnTheWay(failure) ? 'out of reach' : 'failing';
  return [{ ...facts, part: 'vendor', what: `${stakes}, as the token endpoint has been ${how}` }];
}

/** The call failed before it reached the vendor's server, so the network may be at fault as well. */
function isOnTheWay(failure: object): boolean {
  return 'step' in failure && failure.step !== 'answer';
}

function errorFindings({ events }: AccountView, now: number): AccountFinding[] {
  return Object.entries(OWN_ERRORS).flatMap(([code, words]) => {
    const last = events.problems.get(code);
    // The API's pause has a finding of its own.
    if (last?.detail.startsWith(ASKED_FOR_PAUSE)) return [];
    const affectsApp = words.severity !== 'notice';
    return last && now - last.at < STANDS_FOR ? [{ ...words, affectsApp, since: last.since, cause: last.detail }] : [];
  });
}

function memoryFindings({ events }: AccountView, now: number): AccountFinding[] {
  const recent = [...events.memoryActions].filter(([, { at }]) => now - at < STANDS_FOR);
  if (recent.length === 0) return [];
  const affectsApp = recent.some(([action]) => action !== 'close');
  const since = Math.min(...recent.map(([, action]) => action.since));
  const cause = recent.map(([, { detail }]) => detail).join(' ');
  const what = 'The sidecar has been near its memory limit';
  const severity = affectsApp ? 'degraded' : 'notice';
  return [{ part: 'sidecar', severity, affectsApp, what, since, cause, advice: MEMORY_ADVICE }];
}

function leakFindings({ events: { leak } }: AccountView, now: number): AccountFinding[] {
  if (!leak || now - leak.at >= STANDS_FOR) return [];
  const what = 'An app has been leaking connections';
  return [{ part: 'app', severity: 'notice', what, since: leak.since, cause: leak.detail, advice: LEAK_ADVICE }];
}

/** Waiting is what these limits are for, but it is also the answer to "why is it slow?". */
function waitFindings({ slots, pacer }: AccountView, now: number): AccountFinding[] {
  const waiting = (count: number, object: string, cause: string, advice: string): AccountFinding[] => {
    const what = `${requestsAre(count)} waiting for ${object}`;
    return count > 0 ? [{ part: 'sidecar', severity: 'notice', what, since: undefined, cause, advice }] : [];
  };
  return [
    ...waiting(
      slots.length,
      'a connection to the API',
      'All of LI_MAX_CONNECTIONS are busy.',
      'If this lasts, look at why answers are slow, or raise LI_MAX_CONNECTIONS.',
    ),
    // Just after a pause, it is the API that holds the queue up.
    ...waiting(
      pacer && pacer.pause.until < now - STANDS_FOR ? pacer.length : 0,
      'a turn under the rate limit',
      'LI_RATE_LIMIT is used up.',
      'If this lasts, send fewer requests, or raise LI_RATE_LIMIT.',
    ),
  ];
}

function redisFindings({ redis, startedAt }: SidecarView): Finding[] {
  if (!redis || redis.isUp) return [];
  const {
    reason = 'the first connection is still being made',
    advice = 'Wait a few seconds.',
    since = startedAt,
  } = redis.loss ?? {};
  const what = 'This replica has been renewing and pacing without Redis';
  const cause = `Sharing through Redis does not work (${reason}).`;
  return [{ account: null, part: 'redis', severity: 'degraded', affectsApp: false, what, since, cause, advice }];
}

export function requestsAre(count: number): string {
  return count === 1 ? '1 request is' : `${count} requests are`;
}
