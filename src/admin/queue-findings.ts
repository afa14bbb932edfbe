import { PRIORITIES } from '../queue/permit-request.ts';
import type { Quota } from '../queue/rate-limiter.ts';
import { pauseUntil } from '../queue/route-pause.ts';
import { kindOf } from '../queue/sliding-window.ts';
import { GAVE_UP_ADVICE, gaveUpDetail, SHOWN_FOR } from '../telemetry/request-events.ts';
import { RECENT } from '../telemetry/route-health.ts';
import { type Diagnosis, THROTTLED_ADVICE } from '../util/diagnosis.ts';
import { formatDuration, formatExactly } from '../util/duration.ts';
import { type AccountFinding, requestsAre } from './finding.ts';
import type { AccountView } from './view.ts';

/** So many apps that give up within five minutes are worth a notice. */
const ABANDONED = 3;

/** What a 429 from the API means. Without a number in LI_RATE_LIMIT, that includes what is known of the API's limit. */
export function throttling({ settings, quota: { latest } }: AccountView): Diagnosis {
  const limit = kindOf(settings.rateLimit);
  const advice = THROTTLED_ADVICE[limit];
  if (limit === 'fixed' || !latest) return { cause: 'The API answers 429.', advice };
  const headers = Object.entries(latest.announced).map(([name, value]) => `${name}: ${value}`);
  const cause = [
    `The API has answered 429. Before that began, it served ${latest.inMinute} of this replica's calls in a minute, and ${latest.inSecond} in the last second.`,
    "That is one replica's share, and the figures of all replicas add up. It is a lower bound, unless the API allowed a burst.",
    ...(headers.length > 0 ? [`The API announces ${headers.join(' and ')}.`] : []),
  ];
  return { cause: cause.join(' '), advice };
}

/** This stands for longer than most, since it has the figure that the user is looking for. */
export function quotaFindings(account: AccountView, now: number): AccountFinding[] {
  const { latest } = account.quota;
  if (!latest || now - latest.lastAt >= RECENT || kindOf(account.settings.rateLimit) === 'fixed') return [];
  const what = 'Calls have met the rate limit of the API';
  return [
    { part: 'vendor', severity: 'notice', topic: 'throttled', what, since: latest.startedAt, ...throttling(account) },
  ];
}

export function pauseFindings(account: AccountView, now: number): AccountFinding[] {
  const { queue, settings, clock } = account;
  return (queue.limiter?.pauses ?? []).flatMap(({ route, until }) => {
    if (until <= now) return [];
    const affectsApp = until - now > settings.queueTimeout;
    const what = pauseUntil(clock.wall() + until - now, route);
    const { cause: measured, advice } = throttling(account);
    const why =
      kindOf(settings.rateLimit) === 'fixed' ? 'It answered 429, so its limit is stricter than ours.' : measured;
    const cause = `${why} The queue moves again by itself.`;
    const severity = affectsApp ? 'degraded' : 'notice';
    return [{ part: 'vendor', severity, affectsApp, topic: 'throttled', what, since: undefined, cause, advice }];
  });
}

/** Apps that hang up in the queue get no error, so nothing else would show it. */
export function abandonedFindings(account: AccountView, now: number): AccountFinding[] {
  const recent = account.events.abandoned.filter(({ at }) => now - at < RECENT);
  if (recent.length < ABANDONED) return [];
  const waited = formatDuration(Math.min(...recent.map((each) => each.waited)));
  return [
    {
      part: 'sidecar',
      severity: 'notice',
      what: 'Apps have been giving up while their requests waited in the queue',
      since: recent[0]?.at,
      cause: `${recent.length} hung up in the last five minutes, the least patient after ${waited}.`,
      advice: account.queue.limiter ? GAVE_UP_ADVICE : "Raise LI_MAX_CONNECTIONS, or raise the app's time-out.",
    },
  ];
}

/** Requests that the rate limit has turned away. */
export function rateLimitedFindings(account: AccountView, now: number): AccountFinding[] {
  const facts = { part: 'sidecar', severity: 'degraded', affectsApp: true, topic: 'rate_limited' } as const;
  const shortened = PRIORITIES.flatMap((priority) => account.queue.shortenedFor(priority) ?? []).map(
    ({ maxWait, since }) => {
      const what = 'Apps have been hanging up after a long wait for their turn, so the queue has been kept short';
      return { ...facts, what, since, cause: gaveUpDetail(maxWait), advice: GAVE_UP_ADVICE };
    },
  );
  const last = account.events.problems.get('rate_limited');
  // The API's pause has a finding of its own.
  if (!last || now - last.at >= SHOWN_FOR || last.reason === 'paused') return shortened;
  const { detail, reason, since } = last;
  if (reason === 'background') {
    const isAuto = kindOf(account.settings.rateLimit) === 'auto';
    const cause = isAuto
      ? 'They are spaced at the pace that the API has been found to accept.'
      : 'They are spread over the period, and leave a tenth of the limit free, so the bar need not be full.';
    return [...shortened, { ...facts, ...TOO_MANY_WORKERS, cause, since }];
  }
  const what = "The sidecar's queue has been full and turning requests away";
  const { cause, advice } = whoUsesTheLimit(account);
  return [...shortened, { ...facts, what, since, cause: `${detail} ${cause}`, advice }];
}

const TOO_MANY_WORKERS = {
  part: 'app',
  what: 'A job has been sending more background requests than can get a turn in time',
  advice: 'Give the job fewer workers, or raise its LI_QUEUE_TIMEOUT.',
} as const;

/** Waiting is what these limits are for, but it is also the answer to "why is it slow?". A job that waits is not mentioned. */
export function waitFindings(account: AccountView, now: number): AccountFinding[] {
  const { limiter, waiting } = account.queue;
  const finding = (count: number, object: string, diagnosis: Diagnosis): AccountFinding[] => {
    const what = `${requestsAre(count)} waiting for ${object}`;
    return count > 0 ? [{ part: 'sidecar', severity: 'notice', what, since: undefined, ...diagnosis }] : [];
  };
  const connections = finding(waiting.forConnection, 'a connection to the API', {
    cause: 'All of LI_MAX_CONNECTIONS are busy.',
    advice: 'If this lasts, look at why responses are slow, or raise LI_MAX_CONNECTIONS.',
  });
  // A pause that lasts has a finding of its own.
  if (!limiter || limiter.pauses.some(({ until }) => until > now)) return connections;
  const isUsedUp = limiter.quotas.some(({ used, count }) => used >= count);
  const hasHad429 = limiter.pauses.some(({ until }) => until > now - SHOWN_FOR);
  const { cause, advice } = whoUsesTheLimit(account);
  const why =
    (hasHad429 && !isUsedUp) || limiter.quotas.length === 0
      ? { cause: 'The API has answered 429, so calls to it are held back for now.', advice: throttling(account).advice }
      : { cause: `LI_RATE_LIMIT is used up. ${cause}`, advice };
  return [...connections, ...finding(waiting.forLimit, 'a turn under the rate limit', why)];
}

function whoUsesTheLimit({ queue }: AccountView): Diagnosis {
  const shareOf = ({ used, count }: Quota): number => used / count;
  const [fullest] = (queue.limiter?.quotas ?? []).toSorted((a, b) => shareOf(b) - shareOf(a));
  const { count = 0, window = 0, used = 0, usedByOthers = 0 } = fullest ?? {};
  const others = usedByOthers > 0 ? `, and other replicas ${usedByOthers}` : '';
  const cause = `Of ${count} calls in ${formatExactly(window)}, this replica has used ${used - usedByOthers}${others}.`;
  const advice =
    usedByOthers > used / 2
      ? 'Other replicas use most of the limit. If one serves a batch job, set LI_PRIORITY=background on it, or else raise LI_RATE_LIMIT.'
      : 'Send fewer requests, or raise LI_RATE_LIMIT. Requests that can wait should be sent with "Priority: u=7".';
  return { cause, advice };
}
