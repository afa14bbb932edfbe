import type { Environment } from '../config/layers.ts';
import { readSettings } from '../config/load.ts';
import { refuseIfBad } from '../config/problems.ts';
import type { AccountSettings } from '../config/settings.ts';
import { ENTRIES, type Key, variableOf } from '../config/table.ts';
import { loadTracing } from '../telemetry/load-tracing.ts';
import { formatDuration } from '../util/duration.ts';
import { readFlags } from './flags.ts';

/** This is what one runs when settings are wrong, so it prints what it has before it refuses them. */
export async function run(args: string[], env: Environment): Promise<number> {
  const { flags, problems } = readFlags(args, {});
  const settings = await readSettings(flags, env, problems);
  const { accounts, warnings } = settings;
  for (const account of accounts) {
    if (account.name !== 'default' || accounts.length > 1) console.log(`\nAccount ${account.name}`);
    for (const [key] of ENTRIES) console.log(`${variableOf(key).padEnd(24)}${describe(account, key)}`);
  }
  const tracing = await loadTracing(settings, env);
  if (tracing) console.log(`\n${tracing.summary}`);
  for (const warning of [...warnings, ...(tracing?.warnings ?? [])]) console.error(`Warning: ${warning}`);
  refuseIfBad(problems);
  return 0;
}

function describe({ resolved, tokenUrl, queueTimeout }: AccountSettings, key: Key): string {
  const { shown = '(not usable)', given } = resolved.get(key) ?? {};
  if (given) return `${shown}  (${given.source === 'default' ? 'default' : `${given.source}: ${given.label}`})`;
  // There is no token URL to derive from an upstream URL that is bad.
  const derived: Partial<Record<Key, string>> = {
    tokenUrl: tokenUrl?.href,
    queueTimeout: formatDuration(queueTimeout),
  };
  return derived[key] ? `${derived[key]}  (default)` : '(not set)';
}
