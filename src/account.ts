import type { Server } from 'node:http';
import type { AccountView } from './admin/view.ts';
import type { AccountSettings } from './config/settings.ts';
import { createProxyApp } from './proxy/app.ts';
import { Attempt, type StartAttempt } from './proxy/forward/attempt.ts';
import { proxyLibrary } from './proxy/forward/proxy-middleware.ts';
import { type Relay, relay } from './proxy/forward/relay.ts';
import { sendTestCall, type TestCallDependencies } from './proxy/forward/send-test-call.ts';
import { InFlight } from './proxy/in-flight.ts';
import { routeOf } from './proxy/route.ts';
import { proxyServers } from './proxy/server.ts';
import { RequestQueue } from './queue/request-queue.ts';
import type { RedisSharing } from './redis/sharing.ts';
import { ApiHealth } from './retry/api-health.ts';
import { RetryBudget } from './retry/retry-budget.ts';
import { TokenValidity } from './retry/token-validity.ts';
import { RAISE_LIMIT } from './runtime/file-descriptors.ts';
import { BufferQuota } from './runtime/memory/buffer-quota.ts';
import type { MemoryGauge } from './runtime/memory/gauge.ts';
import type { MemoryPressure } from './runtime/memory/pressure.ts';
import { ApiSpeed } from './telemetry/api-speed.ts';
import type { Metrics } from './telemetry/metrics.ts';
import { RequestEvents } from './telemetry/request-events.ts';
import { tokenEvents } from './telemetry/token-events.ts';
import type { AccountSpans } from './telemetry/tracing/account-spans.ts';
import { TokenCache } from './token/cache.ts';
import { TokenEndpoint } from './token/endpoint.ts';
import { type Renewal, TokenManager } from './token/manager.ts';
import { TokenFile } from './token/token-file.ts';
import type { Destinations } from './upstream/destinations.ts';
import { Watchdog } from './upstream/watchdog.ts';
import { type Cancel, type Clock, every } from './util/clock.ts';
import { formatDuration } from './util/duration.ts';
import type { Limits } from './util/limits.ts';
import type { Logger } from './util/logger.ts';

const RENEWALS_SHOWN = 10;
const SLEEP_CHECK = 1000;

/** The clock, the log and the like are handed to each part, so that a test can replace them. */
export interface SidecarDependencies {
  clock: Clock;
  random(): number;
  log: Logger;
  metrics: Metrics;
  limits: Limits;
  /** The most file descriptors that the process may have, if that is known. */
  fileLimit?: number;
  /** Absent where the process has no memory limit. */
  memoryGauge?: MemoryGauge;
  /** Told of the bytes of bodies as they pass. */
  onBytes?(count: number): void;
}

interface AccountOptions extends SidecarDependencies {
  destinations: Destinations;
  redis: RedisSharing | undefined;
  spans: AccountSpans | undefined;
  /** This account's part of the memory that accounts divide among them. */
  share: number;
  pressure: MemoryPressure;
  /** The file descriptors for its connections, to the app and to the API. */
  descriptors: number;
}

/** Wires together all that one set of credentials needs. Accounts share nothing that one could use up. */
export class Account {
  readonly settings: AccountSettings;
  readonly view: AccountView;
  readonly inFlight = new InFlight();
  readonly createServer: () => Server;
  readonly #options: AccountOptions;
  readonly #log: Logger;
  readonly #tokenFile: TokenFile | undefined;
  readonly #queue: RequestQueue;
  readonly #health: ApiHealth;
  readonly #subsites: TokenValidity[];
  readonly #renewals: AccountView['renewals'][number][] = [];
  #timers: (Cancel | undefined)[] = [];

  constructor(settings: AccountSettings, options: AccountOptions) {
    const { clock, random, metrics, limits, destinations, redis, pressure, spans, onBytes } = options;
    const { name, upstreamTimeout, rateLimit: rates } = settings;
    const { api } = destinations;
    const { inFlight } = this;
    this.settings = settings;
    this.#options = options;
    this.#log = options.log.child({ account: name });
    const events = new RequestEvents(settings, metrics, this.#log, clock);
    const memory = new BufferQuota(limits, options.share);

    // Each subsite has one connection to itself, so that its token call never waits behind requests.
    const reserved = destinations.token.agent === api.agent ? settings.subsite.length : 0;
    const connections = this.#divideConnections();
    const sharedLimiter = rates && redis?.shareRateLimit(rates, settings);
    const queue = new RequestQueue({
      connections: connections.api - reserved,
      rates,
      redis: sharedLimiter,
      settings,
      clock,
      events,
    });

    const watchdog = new Watchdog(Math.min(upstreamTimeout, limits.appStall));
    const attemptDeps = { settings, limits, api, callApi: proxyLibrary(api, limits), watchdog, memory, clock };
    const startAttempt: StartAttempt = (outgoing, permit, options) =>
      new Attempt(outgoing, permit, options, attemptDeps);
    const callDeps = { settings, queue, startAttempt, clock, events, spans };

    const health = new ApiHealth(settings.retryTimeout, clock, events);
    api.agent.connector.on('stalled', (diagnosis) => health.failed({ kind: 'not sent', diagnosis }));
    const cache = new TokenCache(settings.clientId, clock);
    const subsites = settings.subsite.map((code) =>
      this.#createValidity(this.#createTokenManager(code, cache), health, callDeps),
    );
    this.#tokenFile = subsites[0] && this.#createTokenFile(subsites[0].tokenManager);
    const speed = new ApiSpeed(watchdog, clock);

    const relayDeps = { apiUrl: api.url, inFlight };
    const relayResponse: Relay = (attempt, response, res) => relay(attempt, response, res, relayDeps);
    const retryBudget = new RetryBudget();
    const exchangeDeps = {
      ...callDeps,
      relay: relayResponse,
      memory,
      pressure,
      speed,
      health,
      retryBudget,
      random,
      onBytes,
    };
    const proxyDeps = { settings, limits, subsites, inFlight, memory, pressure, clock, events, spans, onBytes };
    this.createServer = proxyServers(createProxyApp(proxyDeps, exchangeDeps), proxyDeps, connections.app);

    [this.#queue, this.#health, this.#subsites] = [queue, health, subsites];
    const gauges = { inFlight, pool: api.agent, memoryUsed: memory.used };
    this.view = { settings, clock, subsites, renewals: this.#renewals, health, speed, queue, events, ...gauges };
  }

  start(): void {
    // A sidecar that was killed may have left one behind.
    this.#tokenFile?.remove();
    for (const { tokenManager } of this.#subsites) tokenManager.start();
    this.#timers = [
      every(this.#options.clock, SLEEP_CHECK, () => this.#noticeSleep()),
      this.#queue.rateLimit?.followRedis(),
    ];
  }

  secretChanged(): void {
    for (const { tokenManager } of this.#subsites) tokenManager.secretChanged();
  }

  /** Refuses every request whose permit would come after `time`. */
  closeQueueBy(time: number): void {
    this.#queue.closeBy(time);
  }

  stop(): void {
    for (const cancel of this.#timers) cancel?.();
    for (const { tokenManager } of this.#subsites) tokenManager.stop();
    this.#queue.stop();
    this.#health.stop();
    for (const { agent } of Object.values(this.#options.destinations)) agent.destroy();
    this.#tokenFile?.remove();
  }

  #noticeSleep(): void {
    const slept = this.#subsites.filter(({ tokenManager }) => tokenManager.noticeSleep());
    if (slept.length === 0) return;
    this.#tokenFile?.sync();
    // The other end has long forgotten these.
    for (const { agent } of Object.values(this.#options.destinations)) agent.dropIdle();
  }

  /** Where descriptors are short, the API gets a third: a request can wait for a connection, and an app's connection cannot. */
  #divideConnections(): { api: number; app: number } {
    const { maxConnections, subsite } = this.settings;
    const { descriptors, limits } = this.#options;
    const api = Math.min(maxConnections, Math.max(Math.floor(descriptors / 3), subsite.length + 1));
    const app = Math.min(limits.appConnections, Math.max(descriptors - api, 1));
    if (api < maxConnections) {
      this.#log.warn(
        { toApi: api, fromApps: app, advice: RAISE_LIMIT },
        'few file descriptors: connections are limited',
      );
    }
    return { api, app };
  }

  #createTokenFile(tokens: TokenManager): TokenFile | undefined {
    const { tokenFile: path, tokenFileMode: mode } = this.settings;
    const onError = (code: string): void => this.#log.error({ path, code }, 'LI_TOKEN_FILE cannot be changed');
    return path ? new TokenFile({ path, mode, tokens, clock: this.#options.clock, onError }) : undefined;
  }

  #createValidity(tokenManager: TokenManager, health: ApiHealth, callDeps: TestCallDependencies): TokenValidity {
    const { testPath: target, retryTimeout: window } = this.settings;
    const { clock, redis } = this.#options;
    const route = routeOf({ method: 'GET', url: target || '' }, this.settings);
    const advice = 'Set LI_TEST_PATH to a cheap GET that works for this account, or to off.';
    const validity: TokenValidity = new TokenValidity({
      tokenManager,
      health,
      call: target
        ? (token, arrivedAt) => sendTestCall({ target, route, validity, token, arrivedAt }, callDeps)
        : undefined,
      isShared: redis !== undefined,
      window,
      clock,
      onUselessPath: () =>
        this.#log.warn({ subsite: tokenManager.subsite, advice }, 'LI_TEST_PATH fails while other requests are served'),
    });
    return validity;
  }

  #createTokenManager(subsite: string, cache: TokenCache): TokenManager {
    const settings = this.settings;
    const { clock, random, metrics, destinations, redis, spans } = this.#options;
    const onAssumedLifetime = (lifetime: number): void =>
      this.#log.warn({ subsite }, `the token answer has no expires_in: assuming ${formatDuration(lifetime)}`);
    const endpoint = new TokenEndpoint({
      destination: destinations.token,
      subsite,
      settings,
      clock,
      onAssumedLifetime,
      traceCall: spans?.tokenCall,
    });
    const source = redis?.shareToken(endpoint, subsite, settings) ?? endpoint;
    if (redis) metrics.adoptions.inc({ account: settings.name, subsite }, 0);

    const report = tokenEvents(settings.name, subsite, metrics, this.#log);
    const onRenewal = (renewal: Renewal): void => {
      this.#tokenFile?.sync();
      this.#renewals.unshift({ ...renewal, subsite, at: clock.wall() });
      this.#renewals.splice(RENEWALS_SHOWN);
      report(renewal);
    };
    return new TokenManager({ subsite, source, cache, settings, clock, random, onRenewal });
  }
}
