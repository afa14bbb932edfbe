import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import { COMMIT, VERSION } from '../util/version.ts';

const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

/** Of prom-client's process metrics: gauges named like counters, and lags that only mirror the sampling interval. */
const UNWANTED = /^nodejs_(active_\w+_total|eventloop_lag_\w+_seconds)$/;

/** Every metric of the sidecar. The reference page is written from these. All but three have the label `account`. */
export class Metrics {
  readonly registry = new Registry();
  readonly #readers: (() => void)[] = [];

  readonly requests = this.#counter(
    'requests_total',
    'Requests by the status that the app got; 499 when it hung up first.',
    ['method', 'route', 'code'],
  );
  readonly requestDuration = this.#histogram(
    'request_duration_seconds',
    'Time from the arrival of a request to the end of its response.',
    ['route'],
  );
  readonly inFlight = this.#gauge('requests_in_flight', 'Requests not yet fully answered, queued ones too.');
  readonly errors = this.#counter('errors_total', "The sidecar's own errors, by error code.", ['reason']);
  readonly replays = this.#counter(
    'replays_total',
    'Requests sent again: unauthorized, stale_connection or rate_limited.',
    ['reason'],
  );
  readonly retries = this.#counter(
    'retries_total',
    'Further tries inside LI_RETRY_TIMEOUT: connect, reset, unavailable, throttled, refused, previous_token or no_token.',
    ['reason'],
  );
  readonly saved = this.#counter('requests_saved_total', 'Requests that the API served after a retry or a replay.');
  readonly givenUp = this.#counter(
    'requests_given_up_total',
    'Requests not tried again, for lack of time (window) or retries (budget), or in a long outage (lasting).',
    ['reason'],
  );
  readonly apiFailing = this.#gauge(
    'api_failing',
    '1 while every call has failed for LI_RETRY_TIMEOUT, a test call included.',
  );
  readonly routeFailing = this.#gauge(
    'route_failing',
    "1 while half of the route's last 20 requests have failed for the app.",
    ['route'],
  );
  readonly apiResponse = this.#gauge(
    'api_response_seconds',
    'The 75th percentile of the time until a response began, over the last 20 responses in five minutes.',
  );
  readonly apiSlow = this.#gauge('api_slow', '1 while that time is three seconds or more.');
  readonly testCalls = this.#counter(
    'test_calls_total',
    "The sidecar's own calls to LI_TEST_PATH: served, refused or unclear.",
    ['outcome'],
  );
  readonly apiServedAt = this.#gauge(
    'api_last_served_timestamp_seconds',
    'When the API last served a request, as Unix time; 0 if it never has.',
  );
  readonly connections = this.#gauge('upstream_connections', 'Open connections to the API, idle ones too.');
  readonly waiting = this.#gauge(
    'requests_waiting_for_connection',
    'Normal requests that wait because all of LI_MAX_CONNECTIONS are busy.',
  );
  readonly waitingForMemory = this.#gauge('requests_waiting_for_memory', 'Always 0, since nothing waits for memory.');
  readonly memoryActions = this.#counter(
    'memory_actions_total',
    'What was done near the memory limit: close (a connection), refuse (a request) or cut (a transfer).',
    ['action'],
  );
  readonly replayBytes = this.#gauge('replay_buffer_bytes', 'Memory that holds request bodies for a replay.');
  readonly lookups = this.#counter('token_lookups_total', 'Whether a request found a token: hit, waited or failed.', [
    'result',
  ]);
  readonly fetches = this.#counter(
    'token_fetches_total',
    'Token calls. Trigger: startup, scheduled, retry, expired, unauthorized or secret_changed. Outcome: success, rejected or failed.',
    ['subsite', 'trigger', 'outcome'],
  );
  readonly fetchDuration = this.#histogram('token_fetch_duration_seconds', 'Time that a token call took.');
  readonly expiry = this.#gauge(
    'token_expiry_timestamp_seconds',
    'When the token expires, as Unix time; 0 without a token that works.',
    ['subsite'],
  );
  readonly failures = this.#gauge(
    'token_consecutive_failures',
    'Renewals of one kind that have failed in a row; 0 after a success.',
    ['subsite'],
  );
  readonly rejected = this.#gauge(
    'credentials_rejected',
    '1 while the last token call was refused for its credentials.',
    ['subsite'],
  );
  readonly refused = this.#gauge(
    'token_refused',
    '1 while the API refuses the token in hand and no other can be had.',
    ['subsite'],
  );
  readonly adoptions = this.#counter('token_adoptions_total', 'Tokens taken over from another replica.', ['subsite']);
  readonly redisUp = new Gauge(this.#describe('redis_up', '1 while sharing through Redis works.', []));
  readonly queueLength = this.#gauge('queue_length', 'Normal requests that wait for LI_RATE_LIMIT.');
  readonly queueWait = this.#histogram(
    'queue_wait_seconds',
    'Time from the arrival of a normal request until its turn under LI_RATE_LIMIT.',
  );
  readonly backgroundQueueLength = this.#gauge(
    'background_queue_length',
    'Background requests that wait for their turn.',
  );
  readonly apiCalls = this.#counter(
    'api_calls_total',
    'Calls sent to the API: first tries, replays, retries and test calls, but not logins.',
    ['priority'],
  );
  readonly limitSize = this.#gauge('rate_limit_size', 'The calls that each limit of LI_RATE_LIMIT allows.', ['period']);
  readonly limitUsed = this.#gauge(
    'rate_limit_used',
    'The calls that count against that limit now. With Redis, those of all replicas.',
    ['period'],
  );
  readonly backgroundRate = this.#gauge('background_rate_limit', 'The background calls a second that auto allows now.');
  readonly fileUnusable = new Gauge(
    this.#describe('file_unusable', '1 while a followed file cannot be used, so its last good value is.', ['setting']),
  );

  constructor() {
    const buildInfo = new Gauge(this.#describe('build_info', 'Always 1.', ['version', 'commit', 'node_version']));
    buildInfo.set({ version: VERSION, commit: COMMIT, node_version: process.version }, 1);
    // Without labels, prom-client would start it at 0, which reads as "Redis is down".
    this.redisUp.remove();
  }

  /** These measure the process, and cannot be stopped again. */
  addProcessMetrics(): void {
    // At the default of 10 ms, the lag monitor alone would wake an idle sidecar a hundred times a second.
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 60_000 });
    for (const { name } of this.registry.getMetricsAsArray()) {
      if (UNWANTED.test(name)) this.registry.removeSingleMetric(name);
    }
  }

  /** Gauges are read from their source at each scrape, so they cannot go stale and cost a request nothing. */
  onScrape(read: () => void): void {
    this.#readers.push(read);
  }

  scrape(): Promise<string> {
    for (const read of this.#readers) read();
    return this.registry.metrics();
  }

  #counter<L extends string = never>(name: string, help: string, labels: L[] = []): Counter<L | 'account'> {
    return new Counter(this.#describe(name, help, ['account', ...labels]));
  }

  #gauge<L extends string = never>(name: string, help: string, labels: L[] = []): Gauge<L | 'account'> {
    return new Gauge(this.#describe(name, help, ['account', ...labels]));
  }

  #histogram<L extends string = never>(name: string, help: string, labels: L[] = []): Histogram<L | 'account'> {
    return new Histogram({ ...this.#describe(name, help, ['account', ...labels]), buckets: SECONDS });
  }

  #describe<const L extends string>(name: string, help: string, labelNames: L[]) {
    return { name: `li_proxy_${name}`, help, labelNames, registers: [this.registry] };
  }
}
