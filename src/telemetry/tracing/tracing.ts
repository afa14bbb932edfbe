import { hostname } from 'node:os';
import { createNoopMeter, type MeterProvider } from '@opentelemetry/api';
import { defaultResource, resourceFromAttributes } from '@opentelemetry/resources';
import {
  AlwaysOnSampler,
  BatchSpanProcessor,
  ParentBasedSampler,
  TraceIdRatioBasedSampler,
  TracerProvider,
} from '@opentelemetry/sdk-trace';
import { type FollowedFile, followFiles } from '../../config/follow-files.ts';
import type { Environment } from '../../config/layers.ts';
import type { AccountSettings } from '../../config/settings.ts';
import { type Clock, within } from '../../util/clock.ts';
import type { Logger } from '../../util/logger.ts';
import { tlsContextOf } from '../../util/tls-context.ts';
import { VERSION } from '../../util/version.ts';
import { type AccountSpans, accountSpans } from './account-spans.ts';
import { Collector } from './collector.ts';
import { Losses } from './losses.ts';
import { type Options, readOptions } from './options.ts';

/**
 * The way into this folder, which is built as a file of its own and loaded only when tracing is on. That file has its
 * own copy of all that it imports, so `instanceof` does not work across its edge, in either direction.
 */

const NAME = 'li-token-proxy';
/** How long the last spans may hold up the exit. */
const FLUSH_TIME = 1000;

export interface Tracing {
  /** Logs where the spans go. */
  announce(): void;
  followedFiles: FollowedFile[];
  spansOf(account: AccountSettings): AccountSpans;
  /** Sends the spans that are left. It waits no longer than FLUSH_TIME, and not at all after `hurry`. */
  stop(hurry: Promise<unknown>): Promise<void>;
}

export interface TracingPlan {
  /** What `start` would do, in words. */
  summary: string;
  warnings: string[];
  /** Undefined when an OTEL_* variable switches tracing off. */
  start(log: Logger, clock: Clock): Tracing | undefined;
}

export function planTracing(env: Environment): TracingPlan {
  const options = readOptions(env);
  // The rest of the URL may hold a password or a key.
  const { origin } = options.collector.url;
  return {
    summary: `tracing is on, to ${origin} as ${options.collector.protocol}`,
    warnings: options.warnings,
    start: (log, clock) => start(options, log.child({ collector: origin }), clock),
  };
}

/** Nothing is registered globally and no module is patched: the only spans are those that this folder makes. */
function start(options: Options, log: Logger, clock: Clock): Tracing {
  const { ca, cert, key } = options.files;
  const trust = tlsContextOf({ ca: ca?.target, cert: cert?.target, key: key?.target }, (reason) =>
    log.warn({ reason }, 'the client certificate and its key are no pair: keeping the last pair, if there was one'),
  );
  const files = Object.values(options.files).filter((file) => file !== undefined);
  const stopFollowing = followFiles(files, clock, log);

  const losses = new Losses(log, clock);
  const collector = new Collector(options.collector, trust, losses, clock);
  const queue = new BatchSpanProcessor({
    ...options.queue,
    exporter: collector,
    // The collector's time-out has to come first, because only that one frees the connection.
    exportTimeoutMillis: options.collector.timeout + 1000,
    selfObsMeterProvider: countOverflow(losses),
  });
  const flush = (): void => void queue.forceFlush().catch(() => {});

  // Even with a ratio of 1, the sampler by trace id leaves out a few ids.
  const root = options.ratio === 1 ? new AlwaysOnSampler() : new TraceIdRatioBasedSampler(options.ratio);
  // OpenTelemetry's detectors are not used, as they would send the command line.
  const identity = { 'service.name': NAME, 'service.version': VERSION, 'host.name': hostname(), ...options.resource };
  const tracer = new TracerProvider({
    resource: defaultResource().merge(resourceFromAttributes(identity)),
    sampler: options.followsApp ? new ParentBasedSampler({ root }) : root,
    spanProcessors: [queue],
  }).getTracer(NAME, VERSION);

  return {
    announce: () => log.info({ protocol: options.collector.protocol }, 'tracing is on'),
    followedFiles: files,
    spansOf: (account) => accountSpans(account, tracer, clock),
    async stop(hurry) {
      stopFollowing();
      flush();
      await within(clock, FLUSH_TIME, Promise.race([collector.shutdown(), hurry]));
      // Spans that ended meanwhile are counted as lost only once the collector has them.
      flush();
      collector.close();
    },
  };
}

/** The SDK tells of a span that its full queue drops only by way of its own metrics. */
function countOverflow(losses: Losses): MeterProvider {
  const add = (count: number, attributes: Record<string, unknown>): void => {
    if (attributes['error.type'] === 'queue_full') losses.lost(count);
  };
  return { getMeter: () => Object.assign(Object.create(createNoopMeter()), { createCounter: () => ({ add }) }) };
}
