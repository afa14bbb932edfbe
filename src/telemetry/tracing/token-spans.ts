import { type Attributes, ROOT_CONTEXT, type SpanContext, SpanKind, type Tracer } from '@opentelemetry/api';
import type { TokenCallTrace } from '../../token/endpoint.ts';
import type { Clock } from '../../util/clock.ts';
import { markFailed, methodAttributes, spanName } from './conventions.ts';

/** The token calls of one account. One call serves many requests, so each is a trace of its own. */
export class TokenSpans {
  readonly #tracer: Tracer;
  readonly #clock: Clock;
  readonly #attributes: Attributes;
  #latest: { context: SpanContext; endedAt: number } | undefined;

  constructor(tracer: Tracer, clock: Clock, attributes: Attributes) {
    this.#tracer = tracer;
    this.#clock = clock;
    this.#attributes = { ...attributes, ...methodAttributes('POST'), 'url.template': '/token' };
  }

  begin(subsite: string): TokenCallTrace | undefined {
    const options = { kind: SpanKind.CLIENT, attributes: { ...this.#attributes, 'li_proxy.subsite': subsite } };
    const span = this.#tracer.startSpan(spanName('POST', '/token'), options, ROOT_CONTEXT);
    if (!span.isRecording()) return undefined;
    const call = { context: span.spanContext(), endedAt: Number.POSITIVE_INFINITY };
    this.#latest = call;
    let hasResponse = false;
    return {
      resent: () => span.setAttribute('http.request.resend_count', 1),
      responded({ statusCode, httpVersion }) {
        hasResponse = true;
        span.setAttributes({ 'http.response.status_code': statusCode, 'network.protocol.version': httpVersion });
      },
      end: (failure) => {
        call.endedAt = this.#clock.now();
        if (failure) {
          // Once there is a response, the message may quote it.
          const message = hasResponse ? undefined : failure.message;
          markFailed(span, failure.rejected ? 'credentials_rejected' : 'token_unavailable', message);
        }
        span.end();
      },
    };
  }

  /** The latest call, if it was under way at `time` or began after it. */
  callSince(time: number): SpanContext | undefined {
    return this.#latest && this.#latest.endedAt >= time ? this.#latest.context : undefined;
  }
}
