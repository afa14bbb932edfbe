import type { Response } from 'express';
import type { AccountSettings } from './config/settings.ts';
import { Attempt, type Call, type CallListener, type StartAttempt } from './proxy/forward/attempt.ts';
import { Exchange, type ExchangeDependencies } from './proxy/forward/exchange.ts';
import type { ProxyRequest } from './proxy/forward/proxy-middleware.ts';
import { sendTestCall } from './proxy/forward/send-test-call.ts';
import { routeOf } from './proxy/route.ts';
import { LocalRateLimiter } from './queue/local-rate-limiter.ts';
import { RequestQueue } from './queue/request-queue.ts';
import type { RedisSharing } from './redis/sharing.ts';
import { ApiHealth } from './retry/api-health.ts';
import { RetryBudget } from './retry/retry-budget.ts';
import { TokenValidity } from './retry/token-validity.ts';
import { ApiSpeed } from './telemetry/api-speed.ts';
import { ObservedQuota } from './telemetry/observed-quota.ts';
import type { RequestRecord, Spans } from './telemetry/request-record.ts';
import { TokenCache } from './token/cache.ts';
import { type Renewal, TokenManager } from './token/manager.ts';
import type { TokenSource } from './token/token.ts';
import type { Destination } from './upstream/destinations.ts';
import { Watchdog } from './upstream/watchdog.ts';
import type { Limits } from './util/limits.ts';

/** The three ways in which calls leave for the vendor. */
export interface Vendor {
  readonly api: Destination;
  readonly proxyRequest: ProxyRequest;
  get(path: string, listener: CallListener): Call;
  tokenSource(subsite: string): TokenSource;
}

type Shared = 'clock' | 'random' | 'events' | 'memory' | 'pressure' | 'inFlight' | 'onBytes';

interface ApiClientDependencies extends Pick<ExchangeDependencies, Shared> {
  readonly settings: AccountSettings;
  readonly limits: Limits;
  readonly vendor: Vendor;
  /** How many calls may be under way at once. */
  readonly connections: number;
  readonly redis?: RedisSharing;
  readonly spans?: Spans;
  onRenewal(subsite: string, renewal: Renewal): void;
}

/** Wires together all that stands between an admitted request and the vendor: tokens, the queue and retries. */
export class ApiClient {
  readonly queue: RequestQueue;
  readonly health: ApiHealth;
  readonly speed: ApiSpeed;
  readonly quota: ObservedQuota;
  readonly retryBudget = new RetryBudget();
  /** The default subsite's comes first. */
  readonly subsites: TokenValidity[];

  readonly #deps: ApiClientDependencies;
  readonly #exchangeDeps: ExchangeDependencies;

  constructor(deps: ApiClientDependencies) {
    const { settings, limits, vendor, connections, redis, memory, clock, events } = deps;
    const { api, proxyRequest } = vendor;
    const { rateLimit: rates } = settings;
    this.#deps = deps;
    const options = rates && { rates, queueTimeout: settings.queueTimeout, clock };
    const limiter = options && (redis?.shareRateLimit(options, settings) ?? new LocalRateLimiter(options));
    this.queue = new RequestQueue({ connections, limiter, settings, clock, events });
    this.health = new ApiHealth(settings.retryTimeout, clock, events);

    const watchdog = new Watchdog(Math.min(settings.upstreamTimeout, limits.appStall));
    this.quota = new ObservedQuota(settings);
    const attemptDeps = { settings, limits, api, quota: this.quota, watchdog, memory, clock };
    const startAttempt: StartAttempt = (outgoing, permit, options) =>
      new Attempt(outgoing, permit, options, attemptDeps);
    this.speed = new ApiSpeed(watchdog, clock);

    const { queue, health, speed, retryBudget } = this;
    this.#exchangeDeps = { ...deps, queue, health, speed, retryBudget, startAttempt, proxyRequest };
    const cache = new TokenCache(settings.clientId, clock);
    this.subsites = settings.subsite.map((subsite) => this.#createValidity(this.#createTokenManager(subsite, cache)));
  }

  start(): void {
    for (const { tokenManager } of this.subsites) tokenManager.start();
    this.queue.limiter?.start();
  }

  stop(): void {
    this.queue.limiter?.stop();
    for (const { tokenManager } of this.subsites) tokenManager.stop();
    this.queue.stop();
    this.health.stop();
  }

  createExchange(res: Response, record: RequestRecord, validity: TokenValidity): Exchange {
    return new Exchange(res, record, validity, this.#exchangeDeps);
  }

  #createTokenManager(subsite: string, cache: TokenCache): TokenManager {
    const { settings, vendor, redis, clock, random } = this.#deps;
    const endpoint = vendor.tokenSource(subsite);
    const source = redis?.shareToken(endpoint, subsite, settings) ?? endpoint;
    const onRenewal = (renewal: Renewal): void => this.#deps.onRenewal(subsite, renewal);
    return new TokenManager({ subsite, source, cache, settings, clock, random, onRenewal });
  }

  #createValidity(tokenManager: TokenManager): TokenValidity {
    const { settings, vendor, redis, clock, events, spans } = this.#deps;
    const { testPath: path, retryTimeout: window } = settings;
    const route = routeOf({ method: 'GET', url: path ?? '' }, settings);
    const callDeps = { ...this.#exchangeDeps, get: vendor.get, spans };
    const validity: TokenValidity = new TokenValidity({
      tokenManager,
      health: this.health,
      call: path
        ? (token, arrivedAt) => sendTestCall({ path, route, validity, token, arrivedAt }, callDeps)
        : undefined,
      isShared: redis !== undefined,
      window,
      clock,
      onUselessPath: () => events.uselessTestPath(tokenManager.subsite),
    });
    return validity;
  }
}
