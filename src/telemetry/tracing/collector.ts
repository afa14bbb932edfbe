import http from 'node:http';
import https from 'node:https';
import type { SecureContext } from 'node:tls';
import { type ExportResult, ExportResultCode } from '@opentelemetry/core';
import { OTLPTraceExporter as JsonExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { OTLPTraceExporter as ProtobufExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import type { ReadableSpan, SpanExporter } from '@opentelemetry/sdk-trace';
import { sharedLookup } from '../../upstream/shared-lookup.ts';
import { type Clock, within } from '../../util/clock.ts';
import type { Diagnosis } from '../../util/diagnosis.ts';
import { formatDuration } from '../../util/duration.ts';
import { codeOf } from '../../util/error-code.ts';
import type { Losses } from './losses.ts';
import type { Options } from './options.ts';

type ExporterConfig = NonNullable<ConstructorParameters<typeof ProtobufExporter>[0]>;

const CHECK_COLLECTOR = 'Check that the collector runs, and that OTEL_EXPORTER_OTLP_ENDPOINT names its port for HTTP.';

/** Sends batches of spans over OTLP/HTTP, on connections that no request uses. */
export class Collector implements SpanExporter {
  readonly #timeout: number;
  readonly #trust: () => SecureContext;
  readonly #losses: Losses;
  readonly #clock: Clock;
  readonly #agent: http.Agent;
  readonly #exporter: SpanExporter;
  /** The batches under way, each with its number of spans. */
  readonly #sending = new Map<Promise<void>, number>();
  #isClosed = false;

  constructor(options: Options['collector'], trust: () => SecureContext, losses: Losses, clock: Clock) {
    const { url, protocol, headers, compression, timeout } = options;
    this.#timeout = timeout;
    this.#trust = trust;
    this.#losses = losses;
    this.#clock = clock;
    this.#agent = new (url.protocol === 'https:' ? https : http).Agent({
      keepAlive: true,
      maxSockets: 4,
      lookup: sharedLookup(),
      // Said outright, so that NODE_TLS_REJECT_UNAUTHORIZED=0 in a shared environment cannot switch it off.
      rejectUnauthorized: true,
      // A resumed session shows no certificate, so it would outlive a change of the files.
      maxCachedSessions: 0,
    });
    this.#exporter = new (protocol === 'http/json' ? JsonExporter : ProtobufExporter)({
      url: url.href,
      // The exporter has no way to cancel a batch, but it asks for the headers before each try.
      headers: async () => {
        if (this.#isClosed) throw new Error('Tracing has stopped');
        return headers;
      },
      compression: compression as ExporterConfig['compression'],
      timeoutMillis: timeout,
      // Batches go one at a time until the last flush, which sends all that the queue holds at once.
      concurrencyLimit: Number.POSITIVE_INFINITY,
      httpAgentOptions: () => this.#agent,
    });
  }

  export(spans: ReadableSpan[], done: (result: ExportResult) => void): void {
    const sent = this.#send(spans)
      .catch(describe)
      .then((diagnosis) => {
        this.#sending.delete(sent);
        if (diagnosis && !this.#isClosed) this.#losses.lost(spans.length, diagnosis);
        else if (!this.#isClosed) this.#losses.delivered();
        // A failure has been logged by now, and the next batch is to go either way.
        done({ code: ExportResultCode.SUCCESS });
      });
    this.#sending.set(sent, spans.length);
  }

  async shutdown(): Promise<void> {
    await Promise.all(this.#sending.keys());
  }

  /** Gives up on whatever has not arrived by now. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#hangUp();
    this.#losses.close([...this.#sending.values()].reduce((sum, count) => sum + count, 0));
  }

  /** Undefined when the collector took the batch. */
  async #send(spans: ReadableSpan[]): Promise<Diagnosis | undefined> {
    if (this.#agent instanceof https.Agent) this.#agent.options.secureContext = this.#trust();
    const sending = new Promise<ExportResult>((resolve) => this.#exporter.export(spans, resolve));
    // The exporter's own time-out counts only silence, so it misses a stalled connect and a response that drips.
    const result = await within(this.#clock, this.#timeout, sending);
    // That time-out is known only by its words, so test/e2e/tracing-collector.test.js provokes it.
    if (result && result.error?.message !== 'Request timed out') return result.error && describe(result.error);
    this.#hangUp();
    return {
      cause: `The collector gave no response within ${formatDuration(this.#timeout)}.`,
      advice: CHECK_COLLECTOR,
    };
  }

  #hangUp(): void {
    // Without an error of our own, the exporter would see a reset and try again.
    for (const socket of Object.values(this.#agent.sockets).flat())
      socket?.on('error', () => {}).destroy(new Error('Given up'));
    this.#agent.destroy();
  }
}

/** Built from the error's code, since its message and data are the collector's words and may repeat a key. */
function describe(error: Error): Diagnosis {
  const code = codeOf(error);
  if (code === 'OTLPExporterError') {
    // The exporter retries these four, and then does not say which one it met.
    return {
      cause: 'The collector answers 429, 502, 503 or 504.',
      advice: 'Look at its load, or sample fewer traces.',
    };
  }
  if (/^\d+$/.test(code)) {
    const check = /^40[13]$/.test(code) ? 'HEADERS' : 'ENDPOINT and OTEL_EXPORTER_OTLP_PROTOCOL';
    return { cause: `The collector answers ${code}.`, advice: `Check OTEL_EXPORTER_OTLP_${check}.` };
  }
  const advice = /CERT|UNABLE_TO_/.test(code)
    ? 'Check OTEL_EXPORTER_OTLP_CERTIFICATE, and the client certificate if the collector wants one.'
    : CHECK_COLLECTOR;
  return { cause: `The call to the collector failed (${code}).`, advice };
}
