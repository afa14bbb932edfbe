import { kindOf, longestWindow } from '../queue/sliding-window.ts';
import { spellDuration } from '../util/duration.ts';
import type { ConfigProblems } from './problems.ts';
import { type AccountSettings, labelOf } from './settings.ts';

/** A restart seldom falls in a shorter period, and costs little there. */
const LONG_PERIOD = 300_000;

/** Warns of settings that do not divide the vendor's quota in the way that they seem to. */
export function checkQuota(accounts: AccountSettings[], hasRedis: boolean, problems: ConfigProblems): void {
  for (const account of accounts) checkPriority(account, hasRedis, problems);
  if (!hasRedis) {
    for (const account of accounts) checkLongPeriod(account, problems);
    return;
  }
  for (const account of accounts) {
    const group = accounts.filter((other) => shareCount(account, other));
    if (group.length > 1 && group[0] === account) checkSharedCount(group, problems);
  }
}

function checkLongPeriod(account: AccountSettings, problems: ConfigProblems): void {
  const period = longestWindow(account.rateLimit ?? []);
  if (period <= LONG_PERIOD) return;
  problems.warnings.add(
    `${labelOf(account, 'rateLimit')} counts over ${spellDuration(period)}, but without LI_REDIS_URL a restart forgets the count, so the limit can be passed. Keep the count in Redis.`,
  );
}

function checkPriority(account: AccountSettings, hasRedis: boolean, problems: ConfigProblems): void {
  if (account.priority !== 'background' || kindOf(account.rateLimit) === 'auto') return;
  const given = `${labelOf(account, 'priority')} is background`;
  // A limit that did not parse has been reported already.
  if (!account.rateLimit && account.resolved.get('rateLimit')?.shown) {
    problems.warnings.add(
      `${given}, but LI_RATE_LIMIT is off, so no quota is kept free and priority only orders the wait for a connection. Set LI_RATE_LIMIT=auto on the job and the app, or give both the same number.`,
    );
  }
  if (!hasRedis) {
    problems.warnings.add(
      `${given}, but without LI_REDIS_URL it cannot give way to the requests of another sidecar or account. Give the job and the app the same Redis, or use LI_RATE_LIMIT=auto. If one app does both kinds of work, leave the setting out and send "Priority: u=7" with its background requests.`,
    );
  }
}

/** Redis names the count of a rate limit after the credentials and the API's origin: see redis/rate-limit-store.ts. */
function shareCount(one: AccountSettings, other: AccountSettings): boolean {
  const partsOf = ({ rateLimit, clientId, clientSecret, upstreamUrl }: AccountSettings): (string | undefined)[] =>
    rateLimit?.length ? [clientId?.current.reveal(), clientSecret?.current.reveal(), upstreamUrl?.origin] : [undefined];
  const parts = partsOf(other);
  return partsOf(one).every((part, index) => part !== undefined && part === parts[index]);
}

/** One limit for all, with a job in the background, is the way that sharing is meant to be set up. */
function checkSharedCount(group: AccountSettings[], problems: ConfigProblems): void {
  const limits = group.map(({ rateLimit = [] }) => rateLimit.map(({ count, window }) => `${count}/${window}`));
  const isOneLimit = new Set(limits.map((rates) => rates.sort().join())).size === 1;
  if (isOneLimit && group.some(({ priority }) => priority === 'background')) return;
  const names = group.map(({ name }) => name);
  const harm = isOneLimit ? 'their limits do not add up' : 'the calls of one can use up the lower limit of another';
  problems.warnings.add(
    `The accounts ${names.slice(0, -1).join(', ')} and ${names.at(-1)} have the same credentials, so in Redis they share one count, and ${harm}. Give each the whole limit, and set LI_PRIORITY (priority in the file) to background for the one that can wait.`,
  );
}
