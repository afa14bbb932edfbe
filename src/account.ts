import type { Server } from 'node:http';
import type { AccountView } from './admin/view.ts';
import type { AccountSettings } from './config/settings.ts';
import { createProxyApp } from './proxy/app.ts';
import { Attempt, type StartAttempt } from './proxy/forward/attempt.ts';
import { proxyLibrary } from './proxy/forward/proxy-middleware.ts';
import { type Relay, relay } from './proxy/forward/relay.ts';
import { sendTestCall, type TestCallParts } from './proxy/forward/send-test-call.ts';
import { InFlight } from './proxy/in-flight.ts';
import { routeOf } from './proxy/route.ts';
import { proxyServers } from './proxy/server.ts';
import { Line } from './queue/request-queue.ts';
import type { Fleet } from './redis/sharing.ts';
import { ApiHealth } from './retry/api-health.ts';
import { RetryBudget } from './retry/retry-budget.ts';
import { TokenJudge } from './retry/token-validity.ts';
import { RAISE_LIMIT } from './runtime/file-descriptors.ts';
import { MemoryBudget } from './runtime/memory/buffer-quota.ts';
import type { MemoryGauge } from './runtime/memory/gauge.ts';
import type { MemoryPressure } from './runtime/memory/pressure.ts';
import { ApiSpeed } from './telemetry/api-speed.ts';
import type { Metrics } from './telemetry/metrics.ts';
import { RequestEvents } from './telemetry/request-events.ts';
import { tokenEvents } from './telemetry/token-events.ts';
import type { AccountSpans } from './telemetry/tracing/account-spans.ts';
import { TokenCache } from './token/cache.ts';
import { TokenEndpoint } from './token/endpoint.ts';
import { type Renewal, TokenKeeper } from './token/manager.ts';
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
export interface Surroundings {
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

interface AccountOptions extends Surroundings {
  destinations: Destinations;
  fleet: Fleet | undefined;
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
  readonly #line: Line;
  readonly #health: ApiHealth;
  readonly #judges: TokenJudge[];
  readonly #renewals: AccountView['renewals'][number][] = [];
  #timers: (Cancel | undefined)[] = [];

  constructor(settings: AccountSettings, options: AccountOptions) {
    const { clock, random, metrics, limits, destinations, fleet, pressure, spans, onBytes } = options;
    const { name, upstreamTimeout, rateLimit: rates } = settings;
    const { api } = destinations;
    const { inFlight } = this;
    this.settings = settings;
    this.#options = options;
    this.#log = options.log.child({ account: name });
    const events = new RequestEvents(settings, metrics, this.#log, clock);
    const memory = new MemoryBudget(limits, options.share);

    // Each subsite has one connection to itself, so that its token call never waits behind requests.
    const reserved = destinations.token.agent === api.agent ? settings.subsite.length : 0;
    const connections = this.#divideConnections();
    const sharedBudget = rates && fleet?.shareBudget(rates, settings);
    const line = new Line({
      connections: connections.api - reserved,
      rates,
      fleet: sharedBudget,
      settings,
      clock,
      events,
    });

    const watchdog = new Watchdog(Math.min(upstreamTimeout, limits.appStall));
    const attemptParts = { settings, limits, api, callApi: proxyLibrary(api, limits), watchdog, memory, clock };
    const startAttempt: StartAttempt = (outgoing, turn, manner) => new Attempt(outgoing, turn, manner, attemptParts);
    const callParts = { settings, line, startAttempt, clock, events, spans };

    const health = new ApiHealth(settings.retryTimeout, clock, events);
    api.agent.connector.on('stalled', (trouble) => health.failed({ kind: 'not sent', trouble }));
    const cache = new TokenCache(settings.clientId, clock);
    const judges = settings.subsite.map((code) =>
      this.#createJudge(this.#createKeeper(code, cache), health, callParts),
    );
    this.#tokenFile = judges[0] && this.#createTokenFile(judges[0].keeper);
    const speed = new ApiSpeed(watchdog, clock);

    const relayParts = { apiUrl: api.url, inFlight };
    const relayAnswer: Relay = (attempt, answer, res) => relay(attempt, answer, res, relayParts);
    const retryBudget = new RetryBudget();
    const exchangeParts = {
      ...callParts,
      relay: relayAnswer,
      memory,
      pressure,
      speed,
      health,
      retryBudget,
      random,
      onBytes,
    };
    const proxyParts = { settings, limits, judges, inFlight, memory, pressure, clock, events, spans, onBytes };
    this.createServer = proxyServers(createProxyApp(proxyParts, exchangeParts), proxyParts, connections.app);

    [this.#line, this.#health, this.#judges] = [line, health, judges];
    const gauges = { inFlight, pool: api.agent, memoryUsed: memory.used };
    this.view = { settings, clock, judges, renewals: this.#renewals, health, speed, line, events, ...gauges };
  }

  start(): void {
    // A sidecar that was killed may have left one behind.
    this.#tokenFile?.remove();
    for (const { keeper } of this.#judges) keeper.start();
    this.#timers = [
      every(this.#options.clock, SLEEP_CHECK, () => this.#noticeSleep()),
      this.#line.rateLimit?.followFleet(),
    ];
  }

  secretChanged(): void {
    for (const { keeper } of this.#judges) keeper.secretChanged();
  }

  /** Refuses every request whose turn would come after `time`. */
  closeLineBy(time: number): void {
    this.#line.closeBy(time);
  }

  stop(): void {
    for (const cancel of this.#timers) cancel?.();
    for (const { keeper } of this.#judges) keeper.stop();
    this.#line.stop();
    this.#health.stop();
    for (const { agent } of Object.values(this.#options.destinations)) agent.destroy();
    this.#tokenFile?.remove();
  }

  #noticeSleep(): void {
    const slept = this.#judges.filter(({ keeper }) => keeper.noticeSleep());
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

  #createTokenFile(tokens: TokenKeeper): TokenFile | undefined {
    const { tokenFile: path, tokenFileMode: mode } = this.settings;
    const onError = (code: string): void => this.#log.error({ path, code }, 'LI_TOKEN_FILE cannot be changed');
    return path ? new TokenFile({ path, mode, tokens, clock: this.#options.clock, onError }) : undefined;
  }

  #createJudge(keeper: TokenKeeper, health: ApiHealth, callParts: TestCallParts): TokenJudge {
    const { testPath: target, retryTimeout: window } = this.settings;
    const { clock, fleet } = this.#options;
    const route = routeOf({ method: 'GET', url: target || '' }, this.settings);
    const advice = 'Set LI_TEST_PATH to a cheap GET that works for this account, or to off.';
    const judge: TokenJudge = new TokenJudge({
      keeper,
      health,
      call: target
        ? (token, arrivedAt) => sendTestCall({ target, route, judge, token, arrivedAt }, callParts)
        : undefined,
      isShared: fleet !== undefined,
      window,
      clock,
      onUselessPath: () =>
        this.#log.warn({ subsite: keeper.subsite, advice }, 'LI_TEST_PATH fails while other requests are served'),
    });
    return judge;
  }

  #createKeeper(subsite: string, cache: TokenCache): TokenKeeper {
    const settings = this.settings;
    const { clock, random, metrics, destinations, fleet, spans } = this.#options;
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
    const source = fleet?.shareToken(endpoint, subsite, settings) ?? endpoint;
    if (fleet) metrics.adoptions.inc({ account: settings.name, subsite }, 0);

    const report = tokenEvents(settings.name, subsite, metrics, this.#log);
    const onRenewal = (renewal: Renewal): void => {
      this.#tokenFile?.sync();
      this.#renewals.unshift({ ...renewal, subsite, at: clock.wall() });
      this.#renewals.splice(RENEWALS_SHOWN);
      report(renewal);
    };
    return new TokenKeeper({ subsite, source, cache, settings, clock, random, onRenewal });
  }
}
