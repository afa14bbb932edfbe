import { type Attributes, ROOT_CONTEXT, type Span, SpanKind, type Tracer, trace } from '@opentelemetry/api';
import type { Outcome } from '../../retry/outcome.ts';
import { codeOf } from '../../util/error-code.ts';
import { PROBLEMS } from '../../util/problem.ts';
import type { RequestRecord, RequestTrace, TracedCall } from '../request-record.ts';

import { markFailed } from './conventions.ts';
import type { TokenSpans } from './token-spans.ts';

interface Dependencies {
  tracer: Tracer;
  tokenSpans: TokenSpans;
  /** Since the Unix epoch. */
  now(): number;
  /** How the span of each attempt begins. */
  call: { name: string; attributes: Attributes };
}

/** The server span of one request, and below it a client span for each attempt. */
export class RequestSpan implements RequestTrace {
  readonly traceId: string;
  readonly #span: Span;
  readonly #deps: Dependencies;
  readonly #openAttempts = new Map<Span, TracedCall>();
  #attempts = 0;
  #lastAttempt: TracedCall | undefined;
  #errorCode: string | undefined;

  constructor(span: Span, deps: Dependencies) {
    this.traceId = span.spanContext().traceId;
    this.#span = span;
    this.#deps = deps;
  }

  attempt(attempt: TracedCall, reason: string | undefined): void {
    const { tracer, now, call } = this.#deps;
    const attributes = {
      ...call.attributes,
      'http.request.resend_count': this.#attempts++ || undefined,
      'li_proxy.resend_reason': reason,
    };
    const options = { kind: SpanKind.CLIENT, attributes, startTime: now() };
    const span = tracer.startSpan(call.name, options, trace.setSpan(ROOT_CONTEXT, this.#span));
    this.#lastAttempt = attempt;
    this.#openAttempts.set(span, attempt);
    void attempt.outcome.then((outcome) => {
      // The span covers the body too, or a vendor that is slow to send it would look like a slow sidecar.
      if (attempt.response && !attempt.problem) attempt.response.once('close', () => this.#endAttempt(span));
      else this.#endAttempt(span, outcome);
    });
  }

  /** Only the code is kept. The detail of an error may quote the vendor. */
  failed(error: unknown): void {
    this.#errorCode = codeOf(error) in PROBLEMS ? codeOf(error) : 'internal_error';
  }

  end({ status, isCut, arrivedAt, waited, attempts, priority }: RequestRecord, hasResponse: boolean): void {
    for (const open of this.#openAttempts.keys()) this.#endAttempt(open);
    const span = this.#span;
    const code = this.#errorCode ?? (isCut ? this.#lastAttempt?.problem?.code : undefined);
    span.setAttributes({
      'http.response.status_code': hasResponse ? status : undefined,
      'li_proxy.priority': priority,
      'li_proxy.attempts': attempts,
      'li_proxy.waited_ms': Math.round(waited),
      'li_proxy.error_code': code,
    });
    if (isCut || !hasResponse) markFailed(span, code ?? 'app_hung_up');
    else if (status >= 500) markFailed(span, code ?? String(status));

    const tokenCall = waited > 0 && this.#deps.tokenSpans.callSince(arrivedAt);
    if (tokenCall) span.addLink({ context: tokenCall });
    span.end(this.#deps.now());
  }

  /** An attempt that is given up because the app has left is no error of the API's. */
  #endAttempt(span: Span, outcome?: Outcome): void {
    const attempt = this.#openAttempts.get(span);
    if (!attempt) return;
    this.#openAttempts.delete(span);
    endCall(span, attempt, outcome, this.#deps.now());
  }
}

/** Ends the span of a call to the API. */
export function endCall(
  span: Span,
  { response, problem }: TracedCall,
  outcome: Outcome | undefined,
  time?: number,
): void {
  const status = response?.statusCode;
  span.setAttributes({ 'http.response.status_code': status, 'network.protocol.version': response?.httpVersion });
  if (problem) markFailed(span, problem.code, problem.message);
  else if (status && status >= 400) markFailed(span, String(status));
  else if (outcome?.kind === 'no token') markFailed(span, 'token_unavailable');
  span.end(time);
}
