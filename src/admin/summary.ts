import { formatDuration } from '../util/duration.ts';
import type { AccountStatus, ApiStatus } from './account-status.ts';
import { type Finding, requestsAre } from './finding.ts';
import { nameOf } from './route-findings.ts';

export type FindingStatus = Omit<Finding, 'since'> & { since: string | null };

/** The part of `/status` that is put into words here. */
interface Facts {
  health: string;
  findings: FindingStatus[];
  accounts: AccountStatus[];
  time: string;
}

/** The one sentence that the page starts with. */
export function summaryOf(status: Facts): string {
  const { health, findings, accounts, time } = status;
  if (health === 'stopping') return 'The sidecar was told to stop, and is finishing the requests in flight.';
  if (findings[0]) return sentenceOf(findings[0], status);

  const whose = ({ name }: AccountStatus): string => (accounts.length > 1 ? ` for account ${name}` : '');
  const kept = accounts.find(({ api }) => api.overdue > 0);
  if (kept) {
    const waiting = `${requestsAre(kept.api.overdue)} in flight${whose(kept)}`;
    return `Every token is valid, but ${waiting}, and the API may be slow: ${lastSeen(kept.api, time)}.`;
  }
  const failed = accounts.find(({ lastRequestFailed }) => lastRequestFailed);
  const [last] = failed?.recentFailures ?? [];
  if (failed && last) {
    return `Every token is valid, but the last request${whose(failed)} failed (${nameOf(last)}), at ${timeAndAge(last.at, time)}.`;
  }
  const unseen = accounts.find(({ api }) => api.state === 'unknown' || hasFailedSinceServed(api));
  if (!unseen) return 'Nothing is wrong: every token is valid, and the API is serving requests.';
  return `Every token is valid, but the state of the API is not known${whose(unseen)}: ${lastSeen(unseen.api, time)}.`;
}

/** A call to the API can also have failed for a request that is still being retried, or whose app hung up. */
export function hasFailedSinceServed({ lastFailure, lastServedAt }: ApiStatus): boolean {
  return (lastFailure?.at ?? '') > (lastServedAt ?? '');
}

function lastSeen(api: ApiStatus, now: string): string {
  const { lastServedAt, lastFailure } = api;
  if (lastFailure && hasFailedSinceServed(api)) return `it last failed at ${timeAndAge(lastFailure.at, now)}`;
  return lastServedAt
    ? `it last served a request at ${timeAndAge(lastServedAt, now)}`
    : 'it has answered no request yet';
}

/** What is wrong, since when, and what to do. */
export function sentenceOf({ account, what, since, advice }: FindingStatus, { accounts, time }: Facts): string {
  const subject = account !== null && accounts.length > 1 ? `In account ${account}, ${asClause(what)}` : what;
  const when = since ? ` since ${timeAndAge(since, time)}` : '';
  const steps = advice.split(/\. (?=[A-Z])/).map(asClause);
  return `${subject}${when}: ${steps.join('; ')}`;
}

/** Names, such as Redis or that of a setting, keep their capital. */
function asClause(sentence: string): string {
  return sentence.replace(/^(?!Redis|Sentinel|Legal)[A-Z](?=[a-z ])/, (capital) => capital.toLowerCase());
}

/** The time of day, with the date if that is not today's. Both arguments are ISO 8601. */
export function timeOfDay(moment: string, now: string): string {
  return moment.slice(moment.slice(0, 10) === now.slice(0, 10) ? 11 : 0, 19).replace('T', ' ');
}

export function timeAndAge(moment: string, now: string): string {
  return `${timeOfDay(moment, now)} UTC (${formatDuration(Date.parse(now) - Date.parse(moment))} ago)`;
}
