import type { Environment } from '../config/layers.ts';
import { readSettings } from '../config/load.ts';
import { refuseIfBad } from '../config/problems.ts';
import type { AccountSettings } from '../config/settings.ts';
import { loadTracing } from '../telemetry/load-tracing.ts';
import { connectTo } from '../upstream/destinations.ts';
import { checkApi } from './check-api.ts';
import { checkRedis } from './check-redis.ts';
import { Report } from './check-report.ts';
import { checkToken } from './check-token.ts';
import { CHECK_FLAGS, readFlags } from './flags.ts';

export async function run(args: string[], env: Environment): Promise<number> {
  let startedAt = performance.now();
  const { own, flags, problems } = readFlags(args, CHECK_FLAGS);
  // A program that asked for JSON gets JSON, also when the flag's value is what is wrong.
  const asJson = own.json ?? flags.has('json');
  if (own.tokenOnly && flags.has('path')) {
    problems.errors.add('--token-only makes no call to the API, so it does not go with --path: keep one.');
  }
  const settings = await readSettings(flags, env, problems);
  const tracing = await loadTracing(settings, env);

  const report = new Report(asJson, own.strict === true);
  const errors = problems.errors.size > 0 ? [...problems.errors] : undefined;
  const durationMs = performance.now() - startedAt;
  report.add({ step: 'settings', outcome: errors ? 'failed' : 'ok', durationMs, problems: errors });
  for (const warning of [...settings.warnings, ...(tracing?.warnings ?? [])])
    report.note('settings', 'warning', warning);
  for (const { name: account, readOnly } of settings.accounts) {
    const detail = `Account ${account} is read-only: it forwards only GET, HEAD and OPTIONS.`;
    if (readOnly) report.note('read-only', 'ok', detail, { account });
  }
  if (tracing) report.note('tracing', 'ok', tracing.summary);
  if (errors) {
    if (!asJson) refuseIfBad(problems);
    report.finish();
    return 2;
  }

  startedAt = performance.now();
  for (const [index, { outcome, detail }] of (await checkRedis(settings)).entries()) {
    // The findings come all at once, so the first carries their time.
    report.note('Redis', outcome, detail, { durationMs: index === 0 ? performance.now() - startedAt : 0 });
  }
  for (const account of settings.accounts) {
    const target = own.tokenOnly ? undefined : (own.path ?? account.testPath);
    await checkAccount(account, target, report);
    if (target || own.tokenOnly) continue;
    const detail = 'LI_TEST_PATH is off, so the API was not called. Name a path with --path.';
    report.note('API', 'warning', detail, { account: account.name });
  }
  return report.finish() ? 0 : 1;
}

/** Without a `path`, it stops at the tokens. */
async function checkAccount(settings: AccountSettings, path: string | undefined, report: Report): Promise<void> {
  const destinations = connectTo(settings.upstreamUrl, settings.tokenUrl, settings);
  let isCalled = false;
  for (const subsite of settings.subsite) {
    const token = await checkToken(settings, subsite, destinations.token, report);
    if (!token || !path || isCalled) continue;
    // The first token is used at once, since the next subsite's login might cancel it.
    await checkApi({ settings, api: destinations.api, subsite, token, path }, report);
    isCalled = true;
  }
}
