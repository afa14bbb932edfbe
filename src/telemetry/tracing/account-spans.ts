import type { IncomingMessage } from 'node:http';
import { type Context, ROOT_CONTEXT, SpanKind, type Tracer, trace } from '@opentelemetry/api';
import { parseTraceParent } from '@opentelemetry/core';
import type { AccountSettings } from '../../config/settings.ts';
import type { TokenCallTrace } from '../../token/endpoint.ts';
import type { Clock } from '../../util/clock.ts';
import type { Spans } from '../request-record.ts';
import { markFailed, methodAttributes, serverAttributes, spanName } from './conventions.ts';
import { endCall, RequestSpan } from './request-span.ts';
import { TokenSpans } from './token-spans.ts';

export interface AccountSpans extends Spans {
  tokenCall(subsite: string): TokenCallTrace | undefined;
}

/** Begins the spans of one account. Of all that the app sends, they take the method and `traceparent` and no more. */
export function accountSpans(
  { name, upstreamUrl, tokenUrl }: AccountSettings,
  tracer: Tracer,
  clock: Clock,
): AccountSpans {
  const account = { 'li_proxy.account': name };
  const api = serverAttributes(upstreamUrl);
  const tokenSpans = new TokenSpans(tracer, clock, { ...account, ...serverAttributes(tokenUrl) });

  const request: Spans['request'] = (req, route) => {
    const { method = '' } = req;
    const template = route === 'other' ? undefined : route;
    const name = spanName(method, template);
    const common = { ...account, ...methodAttributes(method) };
    const attributes = {
      ...common,
      'http.route': template,
      'url.scheme': 'http',
      'network.protocol.version': req.httpVersion,
      'client.address': req.socket.remoteAddress,
    };
    // The date has only whole milliseconds and can jump. Reading it once keeps each attempt inside its request.
    const offset = clock.wall() - clock.now();
    const now = (): number => offset + clock.now();
    const span = tracer.startSpan(name, { kind: SpanKind.SERVER, attributes, startTime: now() }, parentOf(req));
    if (!span.isRecording()) return undefined;
    const call = { name, attributes: { ...common, ...api, 'url.template': template } };
    return new RequestSpan(span, { tracer, tokenSpans, now, call });
  };
  /** A test call serves many requests, so it is a trace of its own. */
  const testCall: Spans['testCall'] = (subsite, attempt) => {
    const attributes = { ...account, ...api, ...methodAttributes('GET'), 'li_proxy.subsite': subsite };
    const span = tracer.startSpan('test call', { kind: SpanKind.CLIENT, attributes }, ROOT_CONTEXT);
    void attempt.outcome.then((outcome) => {
      if (outcome.kind === 'failed' && !attempt.problem) markFailed(span, 'upstream_timeout');
      endCall(span, attempt, outcome);
    });
  };
  return { request, testCall, tokenCall: (subsite) => tokenSpans.begin(subsite) };
}

/** `tracestate` and `baggage` are free text, so they stay out of the spans. */
function parentOf({ headers: { traceparent } }: IncomingMessage): Context {
  const parent = typeof traceparent === 'string' && parseTraceParent(traceparent);
  return parent ? trace.setSpanContext(ROOT_CONTEXT, { ...parent, isRemote: true }) : ROOT_CONTEXT;
}
