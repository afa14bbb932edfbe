import type { Server } from 'node:http';
import type { AccountView } from './admin/view.ts';
import { ApiClient, type Vendor } from './api-client.ts';
import type { AccountSettings } from './config/settings.ts';
import { createProxyApp } from './proxy/app.ts';
import { sendOwnGet } from './proxy/forward/own-request.ts';
import { proxyMiddleware } from './proxy/forward/proxy-middleware.ts';
import { InFlight } from './proxy/in-flight.ts';
import { proxyServers } from './proxy/server.ts';
import type { RedisSharing } from './redis/sharing.ts';
import { RAISE_LIMIT } from './runtime/file-descriptors.ts';
import { BufferQuota } from './runtime/memory/buffer-quota.ts';
import type { MemoryGauge } from './runtime/memory/gauge.ts';
import type { MemoryPressure } from './runtime/memory/pressure.ts';
import type { Metrics } from './telemetry/metrics.ts';
import { RequestEvents } from './telemetry/request-events.ts';
import { TokenEvents } from './telemetry/token-events.ts';
import type { AccountSpans } from './telemetry/tracing/account-spans.ts';
import { TokenEndpoint } from './token/endpoint.ts';
import type { Renewal, TokenManager } from './token/manager.ts';
import { TokenFailure } from './token/token.ts';
import { TokenFile } from './token/token-file.ts';
import type { Destinations } from './upstream/destinations.ts';
import { type Cancel, type Clock, every } from './util/clock.ts';
import type { Limits } from './util/limits.ts';
import type { Logger } from './util/logger.ts';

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

/** One set of credentials, with its port, its `ApiClient` and its reporting. Accounts share nothing that one could use up. */
export class Account {
  readonly settings: AccountSettings;
  readonly view: AccountView;
  readonly inFlight = new InFlight();
  readonly createServer: () => Server;
  readonly #options: AccountOptions;
  readonly #log: Logger;
  readonly #client: ApiClient;
  readonly #tokenFile: TokenFile | undefined;
  #stopSleepCheck: Cancel | undefined;

  constructor(settings: AccountSettings, options: AccountOptions) {
    const { clock, metrics, limits, destinations, redis } = options;
    const { api } = destinations;
    const { inFlight } = this;
    this.settings = settings;
    this.#options = options;
    this.#log = options.log.child({ account: settings.name });
    const events = new RequestEvents(settings, metrics, this.#log, clock);
    const tokenEvents = new TokenEvents(settings, redis !== undefined, metrics, this.#log, clock);
    const memory = new BufferQuota(limits, options.share);
    const deps = { ...options, settings, inFlight, memory, events };

    const onRenewal = (subsite: string, renewal: Renewal): void => {
      this.#tokenFile?.sync();
      tokenEvents.renewal(subsite, renewal);
      if (!(renewal.result instanceof TokenFailure)) events.outcomes.tokenObtained();
    };
    // Each subsite has one connection to itself, so that its token call never waits behind requests.
    const reserved = destinations.token.agent === api.agent ? settings.subsite.length : 0;
    const connections = this.#divideConnections();
    const vendor = this.#connectToVendor(tokenEvents);
    const client = new ApiClient({ ...deps, vendor, connections: connections.api - reserved, onRenewal });
    const { subsites, health, speed, quota, queue } = client;
    api.agent.connector.on('stalled', (diagnosis) => health.failed({ kind: 'not sent', diagnosis }));
    this.#client = client;
    this.#tokenFile = subsites[0] && this.#createTokenFile(subsites[0].tokenManager);
    this.createServer = proxyServers(createProxyApp(deps, client), deps, connections.app);

    const gauges = { inFlight, pool: api.agent, memoryUsed: memory.used };
    this.view = {
      settings,
      clock,
      subsites,
      renewals: tokenEvents.recent,
      health,
      speed,
      quota,
      queue,
      events,
      ...gauges,
    };
  }

  start(): void {
    // A sidecar that was killed may have left one behind.
    this.#tokenFile?.remove();
    this.#client.start();
    this.#stopSleepCheck = every(this.#options.clock, SLEEP_CHECK, () => this.#noticeSleep());
  }

  secretChanged(): void {
    for (const { tokenManager } of this.#client.subsites) tokenManager.secretChanged();
  }

  /** Refuses every request whose permit would come after `time`. */
  closeQueueBy(time: number): void {
    this.#client.queue.closeBy(time);
  }

  stop(): void {
    this.#stopSleepCheck?.();
    this.#client.stop();
    for (const { agent } of Object.values(this.#options.destinations)) agent.destroy();
    this.#tokenFile?.remove();
  }

  #connectToVendor(tokenEvents: TokenEvents): Vendor {
    const { settings } = this;
    const { destinations, limits, clock, spans } = this.#options;
    const { api, token: destination } = destinations;
    return {
      api,
      proxyRequest: proxyMiddleware(api, limits),
      get: (path, listener) => sendOwnGet(api, path, listener),
      tokenSource(subsite) {
        const onAssumedLifetime = (lifetime: number): void => tokenEvents.assumedLifetime(subsite, lifetime);
        const traceCall = spans?.tokenCall;
        return new TokenEndpoint({ destination, subsite, settings, clock, onAssumedLifetime, traceCall });
      },
    };
  }

  #noticeSleep(): void {
    const slept = this.#client.subsites.filter(({ tokenManager }) => tokenManager.noticeSleep());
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
}
