import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { hostOf, isLoopback } from '../util/hosts.ts';
import { markForBrowser } from './headers/cors-headers.ts';
import { endResponse } from './headers/end-response.ts';
import { isFromBrowser } from './headers/headers.ts';

/** A browser keeps the response to a preflight for this long. The guard still checks each request that follows. */
const PREFLIGHT_SECONDS = 600;
/** A token of RFC 9110 §5.6.2, less the `*` that a browser would take for "all". */
const NAME = /^[\w!#$%&'+.^`|~-]+$/;

/** At a listed name, nothing proves that a request is a program's, and a cache on the way may serve browsers too. */
export function mayBeBrowser(headers: IncomingHttpHeaders, allowedHosts: string[] | undefined): boolean {
  return isFromBrowser(headers) || allowedHosts?.includes(hostOf(headers.host ?? '') ?? '') === true;
}

/**
 * Lets pages from allowed origins read their responses, and answers their preflights. It comes before all other steps,
 * because a page can only read why it was refused (no key, a foreign Host, LI_READ_ONLY) if its preflight passed.
 */
export function handleCors(res: ServerResponse, allowedHosts: string[] | undefined): 'responded' | 'marked' {
  const { headers } = res.req;
  const reader = isAllowedOrigin(headers.origin ?? '', allowedHosts) ? headers.origin : undefined;
  if (reader && isPreflight(res.req)) {
    endResponse(res.writeHead(204, permissions(reader, headers)));
    return 'responded';
  }
  markForBrowser(res, reader);
  return 'marked';
}

/**
 * A desktop app or an extension has a scheme of its own and makes up its host, so there `localhost` has to be listed
 * like any other name. `null` is never allowed: any site can send it, from a sandboxed frame.
 */
export function isAllowedOrigin(origin: string, allowedHosts: string[] = []): boolean {
  const [, scheme, authority = ''] = /^([a-z][a-z\d+.-]*):\/\/(.*)/.exec(origin) ?? [];
  const host = hostOf(authority) ?? '';
  return allowedHosts.includes(host) || ((scheme === 'http' || scheme === 'https') && isLoopback(host));
}

/** A browser asks with a preflight whether a page may send a request. Any other OPTIONS is meant for the API. */
export function isPreflight({ method, headers }: IncomingMessage): boolean {
  return method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined;
}

/** An allowed page may send whatever any other app may, so it is granted what it asks for. */
function permissions(origin: string, asked: IncomingHttpHeaders): Record<string, string | number> {
  const methods = namesIn(asked['access-control-request-method']);
  const headers = namesIn(asked['access-control-request-headers']);
  // Some versions of Chrome ask this before a page on a public address may call a private one.
  const isToPrivateNetwork = asked['access-control-request-private-network'] === 'true';
  return {
    'Access-Control-Allow-Origin': origin,
    ...(methods && { 'Access-Control-Allow-Methods': methods }),
    ...(headers && { 'Access-Control-Allow-Headers': headers }),
    ...(isToPrivateNetwork && { 'Access-Control-Allow-Private-Network': 'true' }),
    'Access-Control-Max-Age': PREFLIGHT_SECONDS,
    Vary: 'Origin, Access-Control-Request-Method, Access-Control-Request-Headers, Access-Control-Request-Private-Network',
  };
}

function namesIn(list = ''): string {
  const entries = list.split(',').map((entry) => entry.trim());
  return entries.filter((entry) => NAME.test(entry)).join(', ');
}
