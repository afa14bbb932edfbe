import type { Request, RequestHandler } from 'express';
import type { AccountSettings } from '../config/settings.ts';
import type { TokenValidity } from '../retry/token-validity.ts';
import { basePathOf, hostOf, isLoopback } from '../util/hosts.ts';
import { SAFE_METHODS } from '../util/methods.ts';
import { Problem } from '../util/problem.ts';
import type { Secret } from '../util/secret.ts';
import { isAllowedOrigin, isPreflight, mayBeBrowser } from './cors.ts';
import { isTokenRequest } from './route.ts';

/** A server that hands headers on as CGI does takes `_` for `-`. */
const METHOD_OVERRIDE = /^x[-_](http[-_]method([-_]override)?|method[-_]override)$/;

type Access = Pick<AccountSettings, 'readOnly'>;

/** Decides who may use the token and for what, and sees to it that the token goes nowhere but to the API. */
export function guard(settings: AccountSettings, subsites: readonly TokenValidity[]): RequestHandler {
  const apiHost = settings.upstreamUrl.host;
  const hasBasePath = basePathOf(settings.upstreamUrl) !== '';

  return (req, res, next) => {
    const { record } = res.locals;
    refuseEcho(req, settings, record.route);
    refuseLoop(req, apiHost, subsites);
    checkTarget(req, hasBasePath);
    // A preflight cannot carry the key, so asking for the key would name the wrong cause.
    if (isPreflight(req)) checkOrigin(req.headers.origin ?? '', settings.allowedHosts);
    // `POST /token` carries the key as its client secret, and checks it there.
    if (!settings.accessKey) refuseWebPages(req, settings.allowedHosts);
    else if (!isTokenRequest(record)) checkKey(req, settings.accessKey.current);
    if (settings.readOnly && !isTokenRequest(record)) refuseChanges(req, settings, record.route);
    next();
  };
}

/** A 405 whose `Allow` lists what this account takes at the route (RFC 9110 §15.5.6). */
export function methodNotAllowed(detail: string, { readOnly }: Access, route = 'other'): Problem {
  const login = isTokenRequest({ method: 'POST', route }) ? ['POST'] : [];
  return new Problem('method_not_allowed', detail, { allow: readOnly ? [...SAFE_METHODS, ...login] : undefined });
}

function overridesIn(headers: Request['headers']): string[] {
  return Object.keys(headers).filter((name) => METHOD_OVERRIDE.test(name));
}

function refuseEcho({ method, headers }: Request, access: Access, route: string): void {
  if (method === 'TRACE' || overridesIn(headers).some((name) => /trace|track/i.test(`${headers[name]}`))) {
    throw methodNotAllowed('TRACE is not forwarded: its response would echo the token.', access, route);
  }
}

function refuseChanges({ method, headers }: Request, access: Access, route: string): void {
  if (!SAFE_METHODS.includes(method)) {
    throw methodNotAllowed('LI_READ_ONLY is on, so only GET, HEAD and OPTIONS are forwarded.', access, route);
  }
  if (overridesIn(headers).length > 0) {
    const detail = 'LI_READ_ONLY is on, so a request with a header such as X-HTTP-Method-Override is not forwarded.';
    throw methodNotAllowed(detail, access, route);
  }
}

/** Only the sidecar itself sends the API's Host together with the real token, so such a request has looped back. */
function refuseLoop({ headers }: Request, apiHost: string, subsites: readonly TokenValidity[]): void {
  if (
    headers.host !== apiHost ||
    !subsites.some(({ tokenManager }) => tokenManager.current()?.value.matches(bearerOf(headers)))
  )
    return;
  const detail = 'LI_UPSTREAM_URL leads back to the sidecar itself: that is a loop. Point it at the API.';
  throw new Problem('upstream_unreachable', detail, { type: 'proxy_loop_detected' });
}

function checkTarget({ url, rawHeaders, httpVersion }: Request, hasBasePath: boolean): void {
  if (!url.startsWith('/')) {
    throw new Problem(
      'bad_request',
      'The request target must be a path. Use the sidecar as base URL, not as HTTP proxy.',
    );
  }
  // RFC 9112 §3.2
  let hosts = 0;
  for (let index = 0; index < rawHeaders.length; index += 2) if (rawHeaders[index]?.toLowerCase() === 'host') hosts++;
  if (hosts > 1 || (hosts === 0 && httpVersion !== '1.0')) {
    throw new Problem('bad_request', 'A request must have exactly one Host header.');
  }
  if (hasBasePath && climbs(url)) {
    throw new Problem('bad_request', 'A ".." in the path could lead out of the base path of LI_UPSTREAM_URL.');
  }
}

/** Finds `..` as any server might: escaped up to three times, between backslashes, or before `;`, a space or NUL. */
function climbs(target: string): boolean {
  const decode = (text: string): string =>
    text.replace(/%(?:u00)?([\da-f]{2})/gi, (_escape, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  const path = decode(decode(decode(target.split('?', 1)[0] ?? '')));
  return /[/\\]\.\.([/\\;#?\s\0]|$)/.test(path);
}

/** Without a key, any page open in a browser on this machine could reach the port, by DNS rebinding too. */
function refuseWebPages({ headers }: Request, allowedHosts: string[] | undefined): void {
  const host = hostOf(headers.host ?? 'localhost') ?? '';
  if (!isLoopback(host) && !allowedHosts?.includes(host)) {
    const remedy = 'Call localhost, list the name in LI_ALLOWED_HOSTS, or set LI_ACCESS_KEY.';
    throw new Problem('access_denied', `The Host header does not name this machine. ${remedy}`);
  }
  if (headers.origin !== undefined) checkOrigin(headers.origin, allowedHosts);
  else if (headers['sec-fetch-site'] === 'cross-site' || hasForeignReferer(headers, allowedHosts)) {
    const remedy = "Call the sidecar with fetch, and list the page's host name in LI_ALLOWED_HOSTS.";
    const detail = `The Referer or Sec-Fetch-Site shows that another site's page sent this, without an Origin. ${remedy}`;
    throw new Problem('access_denied', detail);
  }
}

/** Over plain http, browsers send `Sec-Fetch-Site` only to loopback. Elsewhere this is all that gives an image away. */
function hasForeignReferer(headers: Request['headers'], allowedHosts: string[] | undefined): boolean {
  if (headers.referer === undefined || !mayBeBrowser(headers, allowedHosts)) return false;
  const origin = /^[^/]+\/\/[^/?#]*/.exec(headers.referer)?.[0];
  return origin !== undefined && !isAllowedOrigin(origin, allowedHosts);
}

function checkOrigin(origin: string, allowedHosts: string[] | undefined): void {
  if (isAllowedOrigin(origin, allowedHosts)) return;
  const detail =
    origin === 'null' || origin === 'file://'
      ? 'The Origin names no host, as from a local file or a sandboxed frame. Serve the page from http://localhost.'
      : 'The Origin is foreign. Serve the page from http://localhost, or list its host name in LI_ALLOWED_HOSTS. ' +
        "For an app's own scheme, as in tauri://localhost, list the name after the slashes, even if it is localhost.";
  throw new Problem('access_denied', detail);
}

function checkKey({ headers }: Request, key: Secret): void {
  const offered = bearerOf(headers);
  if (key.matches(offered)) return;
  const cause = offered ? 'The Bearer token is not the access key.' : 'The request has no Bearer token.';
  throw new Problem('access_denied', `${cause} Send the value of LI_ACCESS_KEY as "Authorization: Bearer <key>".`, {
    status: 401,
  });
}

function bearerOf({ authorization = '' }: Request['headers']): string {
  return /^bearer +(.*)/i.exec(authorization)?.[1] ?? '';
}
