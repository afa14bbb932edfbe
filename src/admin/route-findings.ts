import { adviceOn } from '../retry/outcome.ts';
import type { Failure, RouteVerdict } from '../telemetry/route-health.ts';
import { type Diagnosis, listWith } from '../util/diagnosis.ts';
import { PROBLEMS, type ProblemCode } from '../util/problem.ts';
import type { AccountFinding, Topic } from './finding.ts';
import { throttling } from './queue-findings.ts';
import type { AccountView } from './view.ts';

const SEE_FOR_YOURSELF = 'Run "li-token-proxy check --path" with the path of such a request, to see what the API says.';

/** What the app's requests get, for each route on which too many fail. */
export function routeFindings(account: AccountView): AccountFinding[] {
  return [...account.events.outcomes.routes].flatMap(([route, { verdict }]) => {
    const typical = verdict && mostCommon(verdict.failures);
    if (!verdict || !typical) return [];
    const { severity } = verdict;
    const since = verdict.failed > 1 ? verdict.since : undefined;
    const what = describeCount(route, verdict, typical);
    const topic = topicOf(typical);
    const part = topic !== undefined && topic === typical.code ? 'sidecar' : 'vendor';
    const affectsApp = severity === 'degraded';
    return { part, severity, affectsApp, route, what, since, topic, ...diagnose(typical, account) };
  });
}

/** `400`, `503 token_unavailable`, or `200, a web page`. */
export function nameOf({
  status,
  code,
  fault,
}: {
  status: number;
  code?: string | null;
  fault?: string | null;
}): string {
  if (fault) return `${status}, ${fault === 'broken off' ? '' : 'a '}${fault}`;
  return code ? `${status} ${code}` : `${status}`;
}

function mostCommon(failures: readonly Failure[]): Failure | undefined {
  const countOf = (one: Failure): number => failures.filter((other) => nameOf(other) === nameOf(one)).length;
  return failures.toSorted((a, b) => countOf(a) - countOf(b)).at(-1);
}

function describeCount(route: string, { failed, requests, span, failures }: RouteVerdict, typical: Failure): string {
  const where = route === 'other' ? 'paths other than searches and documents' : route;
  const among = span === 'last' ? `the last ${requests} requests` : `${requests} requests in five minutes`;
  const which =
    requests === 1 ? 'the only request so far has' : `${failed} of ${among} ${failed === 1 ? 'has' : 'have'}`;
  const mostly = failures.every((failure) => nameOf(failure) === nameOf(typical)) ? '' : 'mostly ';
  return `On ${where}, ${which} failed (${mostly}${nameOf(typical)})`;
}

function topicOf({ status, code, reason }: Failure): Topic | undefined {
  if (code === 'token_unavailable' || code === 'credentials_rejected') return 'token';
  if (code === 'upstream_unreachable' || code === 'upstream_timeout') return 'api';
  if (code) return reason === 'paused' ? 'throttled' : code;
  if (status === 429) return 'throttled';
  return status >= 500 || [401, 403, 408].includes(status) ? 'api' : undefined;
}

function diagnose({ status, code, fault }: Failure, account: AccountView): Diagnosis {
  if (code) return diagnoseOwnError(code, account);
  const { renewOn, retryOn } = account.settings;
  if (fault === 'redirect') {
    const remedy = renewOn.includes(status)
      ? 'New tokens are redirected too, so check LI_UPSTREAM_URL and LI_SUBSITE.'
      : `If it leads to a login page, that may be how the API marks a dead token, so set LI_RENEW_ON=${listWith(renewOn, status)}.`;
    return {
      cause: 'The API redirects searches, and the sidecar passes that on.',
      advice: `${remedy} ${SEE_FOR_YOURSELF}`,
    };
  }
  if (fault) {
    const cause = 'A maintenance page, a login page or a firewall answers searches in the place of the API.';
    return { cause, advice: `${SEE_FOR_YOURSELF} If the app wants HTML, have it send "Accept: text/html".` };
  }
  if (status === 429) return throttling(account);
  const cause = `The API answers ${status}.`;
  if (status === 401) return { cause, advice: `Check LI_SUBSITE and the subscription. ${SEE_FOR_YOURSELF}` };
  if (status === 404) return { cause, advice: `Check LI_UPSTREAM_URL, which may need a version. ${SEE_FOR_YOURSELF}` };
  if (status < 500 && status !== 403) {
    return {
      cause: `The API answers ${status}: it does not take the requests as the app sends them.`,
      advice: SEE_FOR_YOURSELF,
    };
  }
  const isWorthRetry = status >= 500 && !retryOn.includes(status);
  const retry = isWorthRetry
    ? ` If a second try tends to work, set LI_RETRY_ON=${listWith(retryOn, status)}, which repeats all but POST and PATCH.`
    : '';
  return { cause, advice: `${adviceOn(status)}${retry} ${SEE_FOR_YOURSELF}` };
}

function diagnoseOwnError(code: ProblemCode, { events }: AccountView): Diagnosis {
  const { when, remedy } = PROBLEMS[code];
  const advice = code === 'upstream_unreachable' ? 'Run "li-token-proxy check".' : remedy.replaceAll('`', '');
  return { cause: events.problems.get(code)?.detail ?? when, advice };
}
