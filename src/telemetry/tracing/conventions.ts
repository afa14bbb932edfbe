import { type Attributes, type Span, SpanStatusCode } from '@opentelemetry/api';
import { portOf, unbracket } from '../../util/hosts.ts';

/**
 * OpenTelemetry's semantic conventions for HTTP spans. `url.full`, `url.path` and `url.query` are left out on purpose:
 * they would show what a lawyer is looking for.
 */

const KNOWN_METHODS = new Set([
  'CONNECT',
  'DELETE',
  'GET',
  'HEAD',
  'OPTIONS',
  'PATCH',
  'POST',
  'PUT',
  'QUERY',
  'TRACE',
]);

/** Node's parser takes only the methods of a fixed list, so even an unknown one is no free text. */
export function methodAttributes(method: string): Attributes {
  return KNOWN_METHODS.has(method)
    ? { 'http.request.method': method }
    : { 'http.request.method': '_OTHER', 'http.request.method_original': method };
}

export function spanName(method: string, template: string | undefined): string {
  const verb = KNOWN_METHODS.has(method) ? method : 'HTTP';
  return template ? `${verb} ${template}` : verb;
}

export function serverAttributes(url: URL): Attributes {
  return {
    'server.address': unbracket(url.hostname),
    'server.port': portOf(url),
    'url.scheme': url.protocol.slice(0, -1),
  };
}

/** `message` must be in the sidecar's own words, and never in the vendor's or the app's. */
export function markFailed(span: Span, type: string, message?: string): void {
  span.setAttribute('error.type', type).setStatus({ code: SpanStatusCode.ERROR, message });
}
