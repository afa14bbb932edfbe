import { LEAK_ADVICE, MEMORY_ADVICE, SHOWN_FOR } from '../telemetry/request-events.ts';
import { formatDuration } from '../util/duration.ts';
import type { ProblemCode } from '../util/problem.ts';
import { type AccountFinding, type Finding, isOnTheWay, PARTS, SEVERITIES } from './finding.ts';
import {
  abandonedFindings,
  pauseFindings,
  quotaFindings,
  rateLimitedFindings,
  throttling,
  waitFindings,
} from './queue-findings.ts';
import { routeFindings } from './route-findings.ts';
import { refusalFindings, tokenFindings } from './token-findings.ts';
import type { AccountView, SidecarView } from './view.ts';

/** The sidecar's own errors that neither a token manager nor the API's record accounts for. */
const OWN_ERRORS: Partial<Record<ProblemCode, Omit<AccountFinding, 'cause' | 'since'>>> = {
  overloaded: {
    topic: 'overloaded',
    part: 'sidecar',
    severity: 'degraded',
    what: 'The sidecar has been overloaded and turning requests away',
    advice: 'Send fewer at once, or look at why responses are slow.',
  },
  internal_error: {
    topic: 'internal_error',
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
  const ofAccount = (account: AccountView): Finding[] =>
    oncePerTopic(accountFindings(account, view)).map(({ topic: _topic, ...finding }) => ({
      account: account.settings.name,
      affectsApp: false,
      ...finding,
    }));
  return [...view.accounts.flatMap(ofAccount), ...fileFindings(view), ...redisFindings(view)].sort(
    (a, b) => rankOf(a) - rankOf(b) || PARTS.indexOf(a.part) - PARTS.indexOf(b.part),
  );
}

/** By source. Of two sources that have equally bad news on one topic, the earlier one says it better. */
function accountFindings(account: AccountView, view: SidecarView): AccountFinding[][] {
  const now = view.clock.now();
  const api = apiFindings(account, now);
  return [
    [...pauseFindings(account, now), ...rateLimitedFindings(account, now)],
    [...api.filter(({ affectsApp }) => affectsApp), ...refusalFindings(account, now)],
    tokenFindings(account, view, now),
    [...memoryFindings(account, now), ...errorFindings(account, now)],
    routeFindings(account),
    api.filter(({ affectsApp }) => !affectsApp),
    [...speedFindings(account), ...quotaFindings(account, now), ...leakFindings(account, now)],
    [...abandonedFindings(account, now), ...waitFindings(account, now)],
  ];
}

const rankOf = ({ severity }: Pick<Finding, 'severity'>): number => SEVERITIES.indexOf(severity);

/** One cause shows in several sources, such as an outage in the API's health and on every route. */
function oncePerTopic(sources: AccountFinding[][]): AccountFinding[] {
  const all = sources.flatMap((findings, source) => findings.map((finding) => ({ finding, source })));
  const bestFirst = all.toSorted((a, b) => rankOf(a.finding) - rankOf(b.finding));
  const bestSourceOn = (topic: unknown): unknown => bestFirst.find(({ finding }) => finding.topic === topic)?.source;
  return all.flatMap(({ finding, source }) =>
    !finding.topic || bestSourceOn(finding.topic) === source ? finding : [],
  );
}

function apiFindings(account: AccountView, now: number): AccountFinding[] {
  const { state, diagnosis, failingSince, failedAt } = account.health;
  if (!diagnosis) return [];
  const { cause, advice } = diagnosis.isThrottling ? throttling(account) : diagnosis;
  // A sidecar without a file descriptor fails its calls through no fault of the vendor's.
  const isOurs = 'type' in diagnosis && diagnosis.type === 'proxy_internal_error';
  const part = diagnosis.isRefusal ? 'credentials' : isOurs ? 'sidecar' : 'vendor';
  const topic = diagnosis.isThrottling ? 'throttled' : 'api';
  const facts = { part, topic, since: failingSince ?? failedAt, cause, advice } as const;
  if (state === 'failing') {
    const what = isOnTheWay(diagnosis) ? 'The API has been out of reach' : 'The API has been failing most requests';
    return [{ ...facts, severity: 'degraded', affectsApp: true, what }];
  }
  const isLingering = failingSince !== undefined && now - failedAt < SHOWN_FOR;
  return isLingering ? [{ ...facts, severity: 'notice', what: 'Some calls to the API have failed' }] : [];
}

function speedFindings({ health, speed: { latest } }: AccountView): AccountFinding[] {
  if (!latest?.isSlow || health.state === 'failing') return [];
  const what = `The API is slow, and takes ${formatDuration(latest.p75)} to answer`;
  const cause =
    'That is the time from sending a request to the start of its response, without any wait in the sidecar.';
  const advice = 'If it lasts, and simple searches are slow too, tell Legal Intelligence.';
  return [{ part: 'vendor', severity: 'notice', what, since: undefined, cause, advice }];
}

function errorFindings({ events }: AccountView, now: number): AccountFinding[] {
  return Object.entries(OWN_ERRORS).flatMap(([code, words]) => {
    const last = events.problems.get(code);
    const affectsApp = words.severity !== 'notice';
    return last && now - last.at < SHOWN_FOR ? [{ ...words, affectsApp, since: last.since, cause: last.detail }] : [];
  });
}

function memoryFindings({ events }: AccountView, now: number): AccountFinding[] {
  const recent = [...events.memoryActions].filter(([, { at }]) => now - at < SHOWN_FOR);
  if (recent.length === 0) return [];
  const affectsApp = recent.some(([action]) => action !== 'close');
  const since = Math.min(...recent.map(([, action]) => action.since));
  const cause = recent.map(([, { detail }]) => detail).join(' ');
  const what = 'The sidecar has been near its memory limit';
  const severity = affectsApp ? 'degraded' : 'notice';
  return [{ part: 'sidecar', severity, affectsApp, what, since, cause, advice: MEMORY_ADVICE }];
}

function leakFindings({ events: { leak } }: AccountView, now: number): AccountFinding[] {
  if (!leak || now - leak.at >= SHOWN_FOR) return [];
  const what = 'An app has been leaking connections';
  return [{ part: 'app', severity: 'notice', what, since: leak.since, cause: leak.detail, advice: LEAK_ADVICE }];
}

function fileFindings({ files }: SidecarView): Finding[] {
  return files.flatMap(({ setting, account = null, cause }) => {
    if (cause === undefined) return [];
    const what = `The file in ${setting} cannot be used, so its last good value is kept`;
    const advice = 'Mend the file before the next restart, which would fail on it.';
    const facts = { account, part: 'sidecar', severity: 'degraded', affectsApp: false, since: undefined } as const;
    return [{ ...facts, what, cause: `At the last reading, ${cause.replace(/\.$/, '')}.`, advice }];
  });
}

function redisFindings({ redis, startedAt }: SidecarView): Finding[] {
  if (!redis || redis.isUp) return [];
  const {
    reason = 'the first connection is still being made',
    advice = 'Wait a few seconds.',
    since = startedAt,
  } = redis.outage ?? {};
  const what = 'This replica has been renewing and pacing without Redis';
  const cause = `Sharing through Redis does not work (${reason}).`;
  return [{ account: null, part: 'redis', severity: 'degraded', affectsApp: false, what, since, cause, advice }];
}
