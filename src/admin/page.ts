import { formatDuration } from '../util/duration.ts';
import type { Part } from './finding.ts';
import { type Html, html } from './html.ts';
import { accountCard } from './page-account.ts';
import { STYLE } from './page-style.ts';
import type { PartState, Status } from './status.ts';
import { type FindingStatus, hasFailedSinceServed, sentenceOf } from './summary.ts';

/** In the order in which a request meets them. */
const PARTS: Part[] = ['app', 'sidecar', 'credentials', 'redis', 'vendor'];

const PART_STATES: Record<PartState, string> = {
  ok: 'OK',
  unknown: 'Not known',
  off: 'Not used',
  notice: 'Take a look',
  degraded: 'Trouble',
  down: 'Trouble',
};

const capitalised = (word: string): string => word.charAt(0).toUpperCase() + word.slice(1);

/** The status page: `/status` for people. */
export function renderPage(status: Status, isRefreshed: boolean): string {
  const { health, summary, parts, findings, version, commit, host, time, startedAt, accounts } = status;
  const [tone, headline] = headlineOf(status);
  // The summary already tells the worst finding, so that gets no box. While stopping, the summary tells none.
  const [told, others] = health === 'stopping' ? [undefined, findings] : [findings[0], findings.slice(1)];
  // "App OK" below "requests are failing" would read as if the app were not affected.
  const states = status.appAffected ? { ...PART_STATES, ok: 'Not the cause' } : PART_STATES;
  const tiles = PARTS.map(
    (part) => html`<li class="${parts[part]}">${capitalised(part)} <b>${states[parts[part]]}</b></li>`,
  );
  // A refresh drops the selection and the focus, and the page has no script that could hold it back.
  const refresh = isRefreshed
    ? html`<a href="?refresh=off">Pause updates</a>`
    : html`Updates are paused. <a href="./">Resume</a>`;
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
${isRefreshed && html`<meta http-equiv="refresh" content="5">`}<title>${headline} - li-token-proxy on ${host}</title>${STYLE}</head>
<body><header class="${tone}"${!!told && html` role="alert"`}><p class="host">Replica ${host}</p>
<p class="drawn">As of ${time.slice(0, 19).replace('T', ' ')} UTC. ${refresh}</p><h1>${headline}</h1>
<p class="summary">${summary}</p>${!!told && causeOf(told)}</header>
<main><ul class="parts" aria-label="Where the trouble is">${tiles}</ul>
${others.map((finding) => findingBox(finding, status))}
${accounts.map((account) => accountCard(account, redisFacts(status), status))}</main>
<footer class="dim">li-token-proxy ${version} (commit ${commit}), up for ${formatDuration(Date.parse(time) - Date.parse(startedAt))}.
Counts are since the start, and times are UTC. <a href="status">JSON</a>, <a href="metrics">metrics</a>.</footer></body></html>`
    .text;
}

/** Red is for an app that is affected, and amber for lesser trouble. Green needs evidence: after a failure, a success. */
function headlineOf({ health, appAffected, accounts, findings }: Status): [tone: string, headline: string] {
  if (health === 'degraded') {
    return appAffected ? ['down', 'Degraded: requests are failing'] : [health, 'Degraded, but requests are served'];
  }
  if (health !== 'healthy') return [health, capitalised(health)];
  const hasFailures = findings.some(({ route }) => route !== undefined);
  if (accounts.some(({ lastRequestFailed, api }) => lastRequestFailed || hasFailedSinceServed(api)))
    return [hasFailures ? 'notice' : 'unknown', 'The last request failed'];
  if (hasFailures) return ['notice', 'Healthy, but some requests fail'];
  return accounts.some(({ api }) => api.speed?.slow) ? ['notice', 'Healthy, but the API is slow'] : [health, 'Healthy'];
}

function causeOf({ cause }: FindingStatus): Html {
  return html`<p><b>Cause:</b> ${cause}</p>`;
}

function findingBox(finding: FindingStatus, status: Status): Html {
  return html`<div class="error ${finding.severity}" role="alert"><p>${sentenceOf(finding, status)}</p>${causeOf(finding)}</div>`;
}

function redisFacts({ redis }: Status): Html {
  if (redis === 'off') return html`<dd>Off: LI_REDIS_URL is not set.</dd>`;
  if (redis === 'up') return html`<dd class="ok"><b>Working.</b> This replica shares with the others.</dd>`;
  return html`<dd class="failing"><b>Not working.</b> This replica renews and paces alone.</dd>`;
}
