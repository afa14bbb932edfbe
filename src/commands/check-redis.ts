import type { Settings } from '../config/settings.ts';
import type { RedisLink } from '../redis/link.ts';
import { systemClock } from '../util/clock.ts';

/** Never worse than a warning, since the sidecar runs without Redis too. */
interface RedisFinding {
  outcome: 'ok' | 'warning';
  detail: string;
}

/** Tries what a sidecar with these settings would ask of Redis. Finds nothing when there is no Redis. */
export async function checkRedis(settings: Settings): Promise<RedisFinding[]> {
  if (!settings.redisUrl) return [];
  const { RedisSharing } = await import('../redis/sharing.ts');
  const redis = new RedisSharing({ ...settings, url: settings.redisUrl, clock: systemClock, onChange() {} });
  for (const account of settings.accounts) {
    for (const subsite of account.subsite) redis.requireToken(subsite, account);
    if (account.rateLimit) redis.shareRateLimit({ ...account, rates: account.rateLimit, clock: systemClock }, account);
  }
  try {
    await redis.link.start();
    return await examine(redis.link);
  } finally {
    redis.link.stop();
  }
}

async function examine(link: RedisLink): Promise<RedisFinding[]> {
  const { outage, weakness } = link;
  if (outage) return [warning(`Redis is unavailable (${outage.reason}). ${outage.advice}`)];
  const findings: RedisFinding[] = [{ outcome: 'ok', detail: 'Redis' }];
  if (weakness) findings.push(warning(`A Redis failover would end sharing (${weakness.reason}). ${weakness.advice}`));

  const policies = await evictionPolicies(link);
  if (policies.length === 0) {
    findings.push({ outcome: 'ok', detail: 'Redis does not show its maxmemory-policy, so that was not checked.' });
  }
  // All our keys expire, so the volatile policies reach them too.
  for (const policy of policies.filter((name) => name !== 'noeviction')) {
    const harm = 'which costs an extra login and lets more requests through than LI_RATE_LIMIT';
    const advice = 'Set it to noeviction, or keep Redis well below its maxmemory.';
    findings.push(warning(`With maxmemory-policy ${policy}, a full Redis may evict our keys, ${harm}. ${advice}`));
  }
  return findings;
}

/**
 * The maxmemory-policy of each node that has our keys, or none where Redis keeps it from us. Hosted services often
 * switch CONFIG off, and an ACL may allow either command.
 */
async function evictionPolicies(link: RedisLink): Promise<string[]> {
  // A script goes to the node of a cluster that has the key. INFO by itself names no key.
  const script = `return redis.call('INFO', 'memory'):match('maxmemory_policy:(%S+)')`;
  const policies = namesIn(await link.inquire((key) => ['EVAL', script, '1', key]));
  if (policies.length > 0) return policies;
  const fromConfig = await link.inquire(() => ['CONFIG', 'GET', 'maxmemory-policy']);
  return namesIn(fromConfig.map((pair) => (Array.isArray(pair) ? pair[1] : undefined)));
}

function namesIn(replies: unknown[]): string[] {
  return [...new Set(replies.filter((reply) => typeof reply === 'string'))];
}

function warning(detail: string): RedisFinding {
  return { outcome: 'warning', detail };
}
