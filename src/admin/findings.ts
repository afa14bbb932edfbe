import { LEAK_ADVICE, MEMORY_ADVICE, STANDS_FOR } from '../telemetry/request-events.ts';
import { formatDuration } from '../util/duration.ts';
import type { PROBLEMS } from '../util/problem.ts';
import { type AccountFinding, type Finding, PARTS, SEVERITIES } from './finding.ts';
import { pauseFindings, rateLimitedFindings, waitFindings } from './queue-findings.ts';
import type { AccountView, SidecarView, SubsiteView } from './view.ts';

/** The sidecar's own errors that neither a token manager nor the API's record accounts for. */
const OWN_ERRORS: Partial<Record<keyof typeof PROBLEMS, Omit<AccountFinding, 'cause' | 'since'>>> = {
  overloaded: {
    part: 'sidecar',
    severity: 'degraded',
    what: 'The sidecar has been overloaded and turning requests away',
    advice: 'Send fewer at once, or look at why responses are slow.',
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
      ...account.subsites.flatMap((validity, index) => tokenFindings(validity, index === 0, view.startedAt, now)),
      ...memoryFindings(account, now),
      ...errorFindings(account, now),
      ...rateLimitedFindings(account, now),
      ...leakFindings(account, now),
      ...waitFindings(account, now),
    ].map((finding) => ({ account: account.settings.name, affectsApp: false, ...finding }));
  return [...view.accounts.flatMap(ofAccount), ...fileFindings(view), ...redisFindings(view)].sort(
    (a, b) =>
      SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity) || PARTS.indexOf(a.part) - PARTS.indexOf(b.part),
  );
}

function apiFindings({ health }: AccountView, now: number): AccountFinding[] {
  const { state, diagnosis, failingSince, failedAt } = health;
  if (!diagnosis) return [];
  const { cause, advice } = diagnosis;
  // A sidecar without a file descriptor fails its calls through no fault of the vendor's.
  const isOurs = 'type' in diagnosis && diagnosis.type === 'proxy_internal_error';
  const part = diagnosis.isRefusal ? 'credentials' : isOurs ? 'sidecar' : 'vendor';
  const facts = { part, since: failingSince ?? failedAt, cause, advice } as const;
  if (state === 'failing') {
    const what = isOnTheWay(diagnosis) ? 'The API has been out of reach' : 'The API has been failing most requests';
    return [{ ...facts, severity: 'degraded', affectsApp: true, what }];
  }
  const isLingering = failingSince !== undefined && now - failedAt < STANDS_FOR;
  return isLingering ? [{ ...facts, severity: 'notice', what: 'Some calls to the API have failed' }] : [];
}

/** While the API serves one subsite, it is not failing, although it may refuse every token of another. */
function refusalFindings({ health, subsites }: AccountView, now: number): AccountFinding[] {
  return subsites.flatMap(({ tokenManager, allTokensRefused: refusal }) => {
    if (!refusal || now - refusal.refusedAt > STANDS_FOR || tokenManager.failure || health.state === 'failing')
      return [];
    const what = `The API has been refusing every token for subsite ${tokenManager.subsite}`;
    const [cause, advice] = ['The test call is refused too.', 'Check that the subscription covers that subsite.'];
    return [{ part: 'credentials', severity: 'degraded', affectsApp: true, what, since: refusal.since, cause, advice }];
  });
}

function speedFindings({ health, speed: { latest } }: AccountView): AccountFinding[] {
  if (!latest?.isSlow || health.state === 'failing') return [];
  const what = `The API is slow, and takes ${formatDuration(latest.p75)} to answer`;
  const cause =
    'That is the time from sending a request to the start of its response, without any wait in the sidecar.';
  const advice = 'If it lasts, and simple searches are slow too, tell Legal Intelligence.';
  return [{ part: 'vendor', severity: 'notice', what, since: undefined, cause, advice }];
}

function tokenFindings(
  { tokenManager, tokenState }: SubsiteView,
  isDefault: boolean,
  startedAt: number,
  now: number,
): AccountFinding[] {
  const { subsite, failure, usableUntil = startedAt } = tokenManager;
  const affectsApp = tokenState !== 'valid';
  const severity = isDefault && affectsApp ? 'down' : 'degraded';
  if (!failure) {
    const cause = 'The token call is under way.';
    const advice = 'Wait for the token call, which ends within LI_TOKEN_TIMEOUT.';
    if (!affectsApp) {
      const what = `Subsite ${subsite} still uses the token of the previous client id`;
      return tokenManager.usesPreviousClient
        ? [{ part: 'credentials', severity: 'notice', what, since: undefined, cause, advice }]
        : [];
    }
    const what = `Subsite ${subsite} has been waiting for a token`;
    const since = Math.min(now, usableUntil);
    return [{ part: 'vendor', severity, affectsApp, what, since, cause, advice }];
  }
  const facts = {
    severity,
    affectsApp,
    since: now - tokenManager.failingFor,
    cause: failure.message,
    advice: failure.advice,
  } as const;
  const inHand = {
    valid: tokenManager.usesPreviousClient ? 'still uses the token of the previous client id' : 'is on its last token',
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
