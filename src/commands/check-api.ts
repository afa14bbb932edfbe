import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { AccountSettings } from '../config/settings.ts';
import { refusesToken } from '../proxy/forward/attempt.ts';
import { injectBearer } from '../proxy/forward/inject-bearer.ts';
import { ownGet } from '../proxy/forward/own-request.ts';
import { routeOf } from '../proxy/route.ts';
import { adviceOn } from '../retry/outcome.ts';
import { limitHeaders } from '../telemetry/observed-quota.ts';
import { errorIdOf, secretsOf } from '../token/error-id.ts';
import type { Token } from '../token/token.ts';
import type { Destination } from '../upstream/destinations.ts';
import { describeFault } from '../upstream/network-fault.ts';
import { listWith } from '../util/diagnosis.ts';
import { formatDuration } from '../util/duration.ts';
import { basePathOf } from '../util/hosts.ts';
import { readBody } from '../util/read-body.ts';
import { quoteResponse } from './check-quote.ts';
import type { Report, StepResult } from './check-report.ts';

/** Enough to see that a response flows. */
const MAX_READ = 1024 * 1024;
const OTHER_PATH = 'If another path works, set LI_TEST_PATH to that: this one cannot show whether a token is good.';

interface ApiCall {
  settings: AccountSettings;
  api: Destination;
  subsite: string;
  token: Token;
  path: string;
}

type Verdict = Pick<StepResult, 'outcome' | 'status' | 'detail' | 'advice' | 'message' | 'location' | 'headers'>;

/** Makes exactly one read-only call to the API, and reports what came back. */
export async function checkApi(apiCall: ApiCall, report: Report): Promise<void> {
  const { settings, api, subsite, path } = apiCall;
  const call = `GET ${api.url.origin}${basePathOf(api.url)}${path.replace(/\?.*/, '')}`;
  report.say(`\nAccount ${settings.name}, subsite ${subsite}: ${call}`);
  // The call is not repeated, so it must not meet the token call's connection just as the server closes that.
  await new Promise(setImmediate);
  api.agent.dropIdle();

  const startedAt = performance.now();
  const verdict = await get(apiCall);
  const durationMs = performance.now() - startedAt;
  const { outcome, ...rest } = verdict;
  report.add({ step: 'API', outcome, durationMs, account: settings.name, subsite, call, ...rest });
}

async function get(apiCall: ApiCall): Promise<Verdict> {
  const { settings, subsite, token, path } = apiCall;
  const { url } = apiCall.api;
  const startedAt = performance.now();
  const signal = AbortSignal.timeout(settings.upstreamTimeout);
  const request = ownGet(apiCall.api, path, signal);
  injectBearer(request, token, subsite);
  request.on('error', () => {}).end();
  try {
    const [response] = (await once(request, 'response', { signal })) as [IncomingMessage];
    const body = await readBody(response, MAX_READ);
    const status = response.statusCode ?? 0;
    const took = formatDuration(performance.now() - startedAt);
    const [outcome, meaning, advice] = classify(status, response, apiCall);
    const errorId = status >= 400 ? errorIdOf(body, response.headers, apiCall) : '';
    const detail = `It answered ${status}${errorId && ` (${errorId})`} in ${took}${meaning}.`;
    const isUselessPath = path === settings.testPath && status >= 300 && status < 500 && status !== 429;
    const secrets = secretsOf(apiCall);
    const { headers } = response;
    // The body of a success is confidential, but the limit that it announces is worth knowing.
    const said = outcome === 'ok' ? { headers: limitHeaders(headers, secrets) } : quoteResponse(headers, body, secrets);
    return { outcome, status, detail, ...said, advice: isUselessPath ? `${advice} ${OTHER_PATH}` : advice };
  } catch (error) {
    if (signal.aborted) {
      const detail = `${url.host} gave no whole response within ${formatDuration(settings.upstreamTimeout)}.`;
      return { outcome: 'failed', detail, advice: 'Try again, or raise LI_UPSTREAM_TIMEOUT.' };
    }
    const { cause, advice } = describeFault(error, url, 'LI_UPSTREAM_URL');
    return { outcome: 'failed', detail: cause, advice };
  } finally {
    request.destroy();
  }
}

/** What is known of the API's routes is second-hand, so a response about the route is only a warning. */
function classify(
  status: number,
  { headers }: IncomingMessage,
  { settings, path }: ApiCall,
): [outcome: Verdict['outcome'], meaning: string, advice?: string] {
  if (refusesToken(status, headers, settings.renewOn)) {
    const advice =
      'This path may be outside your subscription: try another with --path. If all fail, check LI_SUBSITE, and that LI_UPSTREAM_URL and LI_TOKEN_URL belong together.';
    return ['failed', ', which refuses the token that was just issued', advice];
  }
  // Elsewhere, a 403 may be about one document.
  const mustWork = path === settings.testPath || routeOf({ method: 'GET', url: path }, settings) === '/search';
  if (status >= 500 || (status === 403 && mustWork)) return ['failed', '', adviceOn(status)];
  if (status === 429)
    return ['warning', '', 'The account is over its rate limit. LI_RATE_LIMIT keeps the sidecar under it.'];
  const unproven = 'That does not show whether the token works. Choose a path that your app uses with --path.';
  if (status === 400) {
    return ['warning', '', 'Read what it says below. If it wants a version, end LI_UPSTREAM_URL with that, as in /v2.'];
  }
  if (status >= 400) return ['warning', '', unproven];
  if (status >= 300) {
    return [
      'warning',
      '',
      `${unproven} If it leads to a login page only once a token is dead, set LI_RENEW_ON=${listWith(settings.renewOn, status)}.`,
    ];
  }
  return /html/i.test(headers['content-type'] ?? '')
    ? ['warning', ' with a web page', `A maintenance or login page may be in the way. ${unproven}`]
    : ['ok', ''];
}
