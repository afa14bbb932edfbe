import { formatDuration, formatExactly } from '../util/duration.ts';
import type { AccountStatus, ApiStatus, CallStatus, PacingStatus, TokenStatus } from './account-status.ts';
import { type Html, html } from './html.ts';
import { failureTable } from './page-failures.ts';
import type { Status } from './status.ts';
import { timeAndAge, timeOfDay } from './summary.ts';

const API_STATES: Record<ApiStatus['state'], string> = { ok: 'Working.', failing: 'Failing.', unknown: 'Not known.' };

/** Gives a text, unless a finding at the top of the page has told it. */
type Once = (text: string) => string;

const count = (value: number): string => value.toLocaleString('en');

/** One account on the status page. `redis` is the same for all, and stands here so that one list has everything. */
export function accountCard(account: AccountStatus, redis: Html, { time, findings, accounts }: Status): Html {
  const own = findings.filter((finding) => finding.account === account.name);
  const tone = accounts.length > 1 ? (own[0]?.severity ?? '') : '';
  const once: Once = (text) =>
    own.some(({ cause }) => text.includes(cause) || cause.includes(text)) ? 'See the cause above.' : text;
  const { name, clientId, upstream, tokens, api, pacing, connections, requests, lastErrors, recentCalls } = account;
  const modes = html`${account.readOnly && ', read-only'}${account.priority === 'background' && ', in the background'}`;
  return html`<section class="${tone}"><h2>Account ${name}</h2><p class="dim">${clientId} at ${upstream}${modes}</p>
<p class="dim">Apps call ${account.listen}</p>
${account.recentFailures.length > 0 && failureTable(account.recentFailures, time)}
${tokens.map((token) => tokenPanel(token, time))}
${(pacing?.quotas ?? []).map(quotaPanel)}
<dl><dt>API</dt>${apiFacts(account, time, once)}
<dt>Response time</dt>${speedFacts(api)}
<dt>Redis</dt>${redis}
<dt>Pacing</dt>${pacingFacts(pacing, time)}
<dt>Served in the last minute</dt><dd>${count(api.servedInLastMinute)}</dd>
${account.observedQuota && quotaFacts(account.observedQuota, time)}
<dt>Connections</dt><dd>${count(connections.open)} open of ${count(connections.limit)}, ${count(connections.waiting)} waiting for one</dd>
<dt>Requests received</dt><dd>${requestFacts(requests)}</dd>
<dt>Requests in flight</dt><dd>${count(requests.inFlight)}</dd>
<dt>Requests forwarded</dt><dd>${count(requests.forwarded)}</dd>
<dt>Logins answered by the sidecar</dt><dd>${count(requests.localLogins)}</dd>
<dt>Requests saved by a retry</dt><dd>${count(requests.saved)} <span class="dim">(retries made: ${count(requests.retries)},
requests given up: ${count(requests.givenUp)})</span></dd></dl>
${lastErrors.length > 0 && errorTable(lastErrors, time, once)}
<h3>Recent token calls</h3>${callTable(recentCalls, time, once)}</section>`;
}

function apiFacts({ api, lastRequestFailed }: AccountStatus, time: string, once: Once): Html {
  const { state, lastServedAt, lastFailure } = api;
  // To the retries, a 400 or a redirect shows an API that works. To the app, it does not.
  const [tone, verdict] = state === 'ok' && lastRequestFailed ? ['unknown', 'Responding.'] : [state, API_STATES[state]];
  const served = lastServedAt
    ? `It last served a request at ${timeAndAge(lastServedAt, time)}.`
    : 'It has served no request yet.';
  const failed =
    lastFailure &&
    html`<p class="dim">Last failure at ${timeAndAge(lastFailure.at, time)}: ${once(lastFailure.cause)}</p>`;
  return html`<dd class="${tone}"><b>${verdict}</b> ${served}${failed}</dd>`;
}

function speedFacts({ speed }: ApiStatus): Html {
  if (!speed) return html`<dd>None of the app's requests was served in the last five minutes.</dd>`;
  const { calls, p75Ms, longestMs, slow } = speed;
  const [usual, longest] = [formatDuration(p75Ms), formatDuration(longestMs)];
  const words =
    calls > 1
      ? html`Most responses began within <b>${usual}</b>. <span class="dim">The slowest of the last ${calls} took ${longest}.</span>`
      : html`The only recent response began after <b>${usual}</b>.`;
  return html`<dd class="${slow ? 'notice' : 'ok'}">${slow && html`<b>Slow.</b> `}${words}</dd>`;
}

function pacingFacts(pacing: AccountStatus['pacing'], time: string): Html {
  if (!pacing) return html`<dd>Off: LI_RATE_LIMIT is not set.</dd>`;
  const { limits, waiting, backgroundWaiting, backgroundPerMinute, lastWait } = pacing;
  const jobs = backgroundWaiting > 0 && `, and ${count(backgroundWaiting)} waiting in the background`;
  const rates = limits.map(({ limit, periodSeconds }) => `${count(limit)} in ${formatExactly(periodSeconds * 1000)}`);
  const last =
    lastWait &&
    html`<p class="dim">Last wait at ${timeAndAge(lastWait.at, time)}: ${formatDuration(lastWait.milliseconds)}</p>`;
  const limit = backgroundPerMinute
    ? `Auto: ${count(backgroundPerMinute)} background calls a minute`
    : `At most ${rates.join(' and ')}`;
  return html`<dd>${limit}, ${count(waiting)} waiting for a turn${jobs}${last}</dd>`;
}

function requestFacts({ received, succeeded, failed }: AccountStatus['requests']): Html {
  const rest = received - succeeded - failed;
  const others =
    rest > 0 &&
    html` <span class="dim">(${count(rest)} were closed documents, an app's own mistakes or hang-ups)</span>`;
  return html`${count(received)}: ${count(succeeded)} succeeded, ${count(failed)} failed${others}`;
}

function quotaFacts(
  { at, servedInMinute, servedInSecond }: NonNullable<AccountStatus['observedQuota']>,
  time: string,
): Html {
  return html`<dt>Served before the last 429s</dt><dd>${count(servedInMinute)} in a minute, ${count(servedInSecond)} in a second
<span class="dim">(by this replica, at ${timeAndAge(at, time)})</span></dd>`;
}

/** Rounded down, so that it never promises more than there is: to seconds, and from ten minutes on to minutes. */
function wholeUnits(duration: number): number {
  const unit = duration < 600_000 ? 1000 : 60_000;
  return Math.max(0, duration - (duration % unit));
}

function quotaPanel(quota: PacingStatus['quotas'][number]): Html {
  const { limit, periodSeconds, used, usedByThisReplica: own, usedByOthers: others, free } = quota;
  const percent = (calls: number): number => Math.round((1000 * calls) / Math.max(limit, used)) / 10;
  const shares = `${count(own)} by this replica, ${count(others)} by the others, ${count(free)} free`;
  return html`<div class="quota"><h3>Rate limit: ${count(used)} of ${count(limit)} calls used in the last ${formatExactly(periodSeconds * 1000)}</h3>
<div class="bar" role="img" aria-label="${shares}"><div class="own" style="width:${percent(own)}%"></div>
<div class="others" style="width:${percent(others)}%"></div></div>
<p class="legend dim"><span><i class="own"></i>this replica ${count(own)}</span>
<span><i class="others"></i>other replicas ${count(others)}</span> <span><i></i>free ${count(free)}</span></p></div>`;
}

function tokenPanel({ subsite, refused, issuedAt, expiresAt, nextCallAt, error }: TokenStatus, time: string): Html {
  const now = Date.parse(time);
  const nextAt = Date.parse(nextCallAt);
  const next = nextAt > now ? `next ${error ? 'try' : 'renewal'} in ${formatDuration(nextAt - now)}` : 'calling now';
  if (refused || !issuedAt || !expiresAt) {
    return html`<div class="down"><h3>Subsite ${subsite}: ${refused ? 'the API refuses the token' : 'no token'}</h3><div class="bar"></div>
<p class="dim">${next}</p></div>`;
  }
  const [from, until] = [Date.parse(issuedAt), Date.parse(expiresAt)];
  const percent = (moment: number): number => Math.round(Math.min(1, (moment - from) / (until - from)) * 100);
  const left = `${formatExactly(wholeUnits(until - now))} left`;
  return html`<div class="${error ? 'degraded' : 'healthy'}"><h3>Subsite ${subsite}: ${left} on the token</h3>
<p class="next dim" style="--at:${percent(nextAt)}%">${next}</p>
<div class="bar" role="img" aria-label="${left}, ${next}"><div class="left" style="width:${100 - percent(now)}%"></div>
<div class="mark" style="left:${percent(nextAt)}%"></div></div>
<p class="legend dim"><span>issued ${timeOfDay(issuedAt, time)}</span>
<span>expires ${timeOfDay(expiresAt, time)}</span></p></div>`;
}

function errorTable(errors: AccountStatus['lastErrors'], time: string, once: Once): Html {
  const rows = errors.map(
    ({ at, code, detail }) => html`<tr><td>${timeOfDay(at, time)}</td><td>${code}</td><td>${once(detail)}</td></tr>`,
  );
  return html`<h3>Errors that the sidecar gave</h3>
<table><thead><tr><th>Last</th><th>Code</th><th>Detail</th></tr></thead><tbody>${rows}</tbody></table>`;
}

function callTable(calls: CallStatus[], time: string, once: Once): Html {
  if (calls.length === 0) return html`<p class="dim">The first one is under way.</p>`;
  return html`<table><thead><tr><th>Time</th><th>Subsite</th><th>Trigger</th><th>Outcome</th><th>Took</th><th>Detail</th></tr>
</thead><tbody>${calls.map((call) => callRow({ ...call, detail: once(call.detail) }, time))}</tbody></table>`;
}

function callRow({ at, subsite, trigger, outcome, adopted, milliseconds, detail }: CallStatus, time: string): Html {
  return html`<tr class="${outcome}"><td>${timeOfDay(at, time)}</td><td class="subsite">${subsite}</td><td>${trigger}</td><td><b>${outcome}</b></td>
<td>${formatDuration(milliseconds)}</td><td>${detail}${adopted && ' By another replica.'}</td></tr>`;
}
