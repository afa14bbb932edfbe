import type { Renewal } from '../token/manager.ts';
import { TokenFailure, TRIGGERS } from '../token/token.ts';
import { formatDuration } from '../util/duration.ts';
import type { Logger } from '../util/logger.ts';
import type { Metrics } from './metrics.ts';

const OUTCOMES = ['success', 'rejected', 'failed'] as const;

export function outcomeOf({ result }: Renewal): (typeof OUTCOMES)[number] {
  if (!(result instanceof TokenFailure)) return 'success';
  return result.rejected ? 'rejected' : 'failed';
}

/** Turns one subsite's renewals into metrics and log lines. */
export function tokenEvents(
  account: string,
  subsite: string,
  metrics: Metrics,
  log: Logger,
): (renewal: Renewal) => void {
  for (const trigger of TRIGGERS) {
    for (const outcome of OUTCOMES) metrics.fetches.inc({ account, subsite, trigger, outcome }, 0);
  }
  metrics.fetchDuration.zero({ account });
  let failedCalls = 0;
  let lastStep: string | undefined;

  return (renewal) => {
    const { trigger, result, duration, nextIn } = renewal;
    if (!result.adopted) {
      metrics.fetches.inc({ account, subsite, trigger, outcome: outcomeOf(renewal) });
      metrics.fetchDuration.observe({ account }, duration / 1000);
    }
    if (result instanceof TokenFailure) {
      const fields = {
        subsite,
        trigger,
        cause: result.message,
        advice: result.advice,
        retryIn: formatDuration(nextIn),
      };
      if (result.rejected) log.error({ code: 'credentials_rejected', ...fields }, 'credentials rejected');
      // An outage is told when it begins, when it changes its nature, and when it ends.
      else log[result.step === lastStep ? 'debug' : 'warn'](fields, 'token call failed');
      failedCalls++;
      lastStep = result.step;
      return;
    }
    if (result.adopted) metrics.adoptions.inc({ account, subsite });
    const fields = { subsite, trigger, lifetime: formatDuration(result.lifetime), renewIn: formatDuration(nextIn) };
    const message = result.adopted ? 'token adopted from another replica' : 'token fetched';
    log.info(failedCalls > 0 ? { ...fields, afterFailedCalls: failedCalls } : fields, message);
    failedCalls = 0;
    lastStep = undefined;
  };
}
