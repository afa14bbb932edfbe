import type { Renewal } from '../token/manager.ts';
import { TokenFailure, TRIGGERS } from '../token/token.ts';
import type { Clock } from '../util/clock.ts';
import { formatDuration, formatExactly } from '../util/duration.ts';
import type { Logger } from '../util/logger.ts';
import type { Metrics } from './metrics.ts';

const OUTCOMES = ['success', 'rejected', 'failed'] as const;
const RENEWALS_KEPT = 10;

export function outcomeOf({ result }: Renewal): (typeof OUTCOMES)[number] {
  if (!(result instanceof TokenFailure)) return 'success';
  return result.rejected ? 'rejected' : 'failed';
}

/** Turns an account's renewals into metrics and log lines. */
export class TokenEvents {
  /** Newest first. `at` is on the wall clock. */
  readonly recent: (Renewal & { subsite: string; at: number })[] = [];

  readonly #account: string;
  readonly #metrics: Metrics;
  readonly #log: Logger;
  readonly #clock: Clock;
  /** Each subsite's failures since its last token. */
  readonly #failures = new Map<string, { count: number; step: string }>();

  constructor(
    settings: { name: string; subsite: string[] },
    isShared: boolean,
    metrics: Metrics,
    log: Logger,
    clock: Clock,
  ) {
    const account = settings.name;
    [this.#account, this.#metrics, this.#log, this.#clock] = [account, metrics, log, clock];
    metrics.fetchDuration.zero({ account });
    for (const subsite of settings.subsite) {
      if (isShared) metrics.adoptions.inc({ account, subsite }, 0);
      for (const trigger of TRIGGERS) {
        for (const outcome of OUTCOMES) metrics.fetches.inc({ account, subsite, trigger, outcome }, 0);
      }
    }
  }

  assumedLifetime(subsite: string, lifetime: number): void {
    this.#log.warn({ subsite }, `the token answer has no expires_in: assuming ${formatDuration(lifetime)}`);
  }

  renewal(subsite: string, renewal: Renewal): void {
    const { trigger, result, duration, nextIn } = renewal;
    const [account, metrics, log] = [this.#account, this.#metrics, this.#log];
    const earlier = this.#failures.get(subsite);
    this.recent.unshift({ ...renewal, subsite, at: this.#clock.wall() });
    this.recent.splice(RENEWALS_KEPT);
    if (!result.adopted) {
      metrics.fetches.inc({ account, subsite, trigger, outcome: outcomeOf(renewal) });
      metrics.fetchDuration.observe({ account }, duration / 1000);
    }
    if (result instanceof TokenFailure) {
      const { message: cause, advice, step } = result;
      const fields = { subsite, trigger, cause, advice, retryIn: formatDuration(nextIn) };
      if (result.rejected) log.error({ code: 'credentials_rejected', ...fields }, 'credentials rejected');
      // An outage is told when it begins, when it changes its nature, and when it ends.
      else log[step === earlier?.step ? 'debug' : 'warn'](fields, 'token call failed');
      this.#failures.set(subsite, { count: (earlier?.count ?? 0) + 1, step });
      return;
    }
    if (result.adopted) metrics.adoptions.inc({ account, subsite });
    const fields = { subsite, trigger, lifetime: formatExactly(result.lifetime), renewIn: formatDuration(nextIn) };
    const message = result.adopted ? 'token adopted from another replica' : 'token fetched';
    log.info({ ...fields, afterFailedCalls: earlier?.count }, message);
    this.#failures.delete(subsite);
  }
}
