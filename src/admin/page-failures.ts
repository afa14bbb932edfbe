import type { FailureStatus } from './account-status.ts';
import { type Html, html } from './html.ts';
import { nameOf } from './route-findings.ts';
import { timeOfDay } from './summary.ts';

const IDS = { requestId: 'X-Request-Id', errorId: 'ErrorId', traceId: 'trace' } as const;

/** The requests that failed for the app, each with the ids by which the app and the vendor know it. */
export function failureTable(failures: FailureStatus[], time: string): Html {
  return html`<h3>Recent failures</h3>
<table class="failures"><thead><tr><th>Time</th><th>Request</th><th>Result</th><th>Attempts</th><th>Ids</th></tr></thead>
<tbody>${failures.map((failure) => failureRow(failure, time))}</tbody></table>`;
}

function failureRow(failure: FailureStatus, time: string): Html {
  const { at, method, route, attempts } = failure;
  const ids = Object.entries(IDS).flatMap(([member, label]) => {
    const id = failure[member as keyof typeof IDS];
    return id ? html`<p><span class="dim">${label}</span> <code>${id}</code></p>` : [];
  });
  return html`<tr class="failing"><td>${timeOfDay(at, time)}</td><td>${method} ${route}</td><td><b>${nameOf(failure)}</b></td>
<td>${attempts}<span class="unit"> ${attempts === 1 ? 'attempt' : 'attempts'}</span></td><td>${ids}</td></tr>`;
}
