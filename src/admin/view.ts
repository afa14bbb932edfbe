import type { FileState } from '../config/follow-files.ts';
import type { AccountSettings } from '../config/settings.ts';
import type { RateLimiter } from '../queue/rate-limiter.ts';
import type { RequestQueue } from '../queue/request-queue.ts';
import type { RedisLink } from '../redis/link.ts';
import type { ApiHealth } from '../retry/api-health.ts';
import type { ForcedRenewals } from '../retry/forced-renewals.ts';
import type { TokenValidity } from '../retry/token-validity.ts';
import type { ApiSpeed } from '../telemetry/api-speed.ts';
import type { ObservedQuota } from '../telemetry/observed-quota.ts';
import type { RequestEvents } from '../telemetry/request-events.ts';
import type { Renewal, TokenManager } from '../token/manager.ts';
import type { Clock } from '../util/clock.ts';

/** The fields of a part, read-only. Of its methods it has only those in `Questions`, which change nothing. */
type Facts<Part, Questions extends keyof Part = never> = Pick<Part, Questions> & {
  readonly [Key in keyof Part as Part[Key] extends (...args: never[]) => unknown ? never : Key]: Part[Key];
};

/** All that the admin port sees of the sidecar. Through this it can change nothing. */
export interface SidecarView {
  readonly clock: Omit<Clock, 'after'>;
  readonly startedAt: number;
  readonly isStopping: boolean;
  /** Absent when Redis is not in use. */
  readonly redis: Facts<RedisLink> | undefined;
  readonly files: readonly FileState[];
  readonly accounts: readonly AccountView[];
  /** Where each of them listens. */
  readonly proxies: readonly { url: string }[];
}

export interface AccountView {
  readonly settings: Readonly<AccountSettings>;
  readonly clock: Omit<Clock, 'after'>;
  /** One for each subsite. The default subsite's comes first. */
  readonly subsites: readonly SubsiteView[];
  /** The last few, newest first; `at` is on the wall clock. */
  readonly renewals: readonly (Renewal & { subsite: string; at: number })[];
  readonly health: Facts<ApiHealth>;
  readonly speed: Facts<ApiSpeed>;
  readonly quota: Facts<ObservedQuota, 'servedInMinuteBefore'>;
  readonly queue: Omit<Facts<RequestQueue, 'shortenedFor'>, 'limiter'> & {
    readonly limiter: Facts<RateLimiter> | undefined;
  };
  readonly events: Facts<RequestEvents>;
  readonly inFlight: { readonly count: number };
  readonly pool: { readonly open: number };
  readonly memoryUsed: { readonly replays: number };
}

export interface SubsiteView extends Readonly<Pick<TokenValidity, 'tokenState' | 'allTokensRefused'>> {
  readonly tokenManager: Facts<TokenManager, 'current'>;
  readonly renewals: Facts<ForcedRenewals>;
}
