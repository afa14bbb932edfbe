import type { ClientRequest, IncomingHttpHeaders, IncomingMessage, OutgoingMessage } from 'node:http';
import { VERSION } from '../../util/version.ts';
import { isBackground } from './priority.ts';
import { rewriteLocations } from './rewrite-location.ts';

/** Which headers cross the sidecar. Lists hold names and values in turn, as `rawHeaders` does. */

/** Hop-by-hop headers (RFC 9110 §7.6.1), and those that frame a message, which are set for each hop. */
const PER_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'proxy-authenticate',
  'proxy-authorization',
  'te',
  'upgrade',
  'transfer-encoding',
  'content-length',
  'trailer',
]);
/** Node has answered `Expect` itself. The sidecar sets the other three. */
const NOT_FROM_THE_APP = new Set([...PER_HOP, 'expect', 'host', 'authorization', 'x-subsitecode']);
/**
 * What a browser adds of its own accord. Cookies ignore ports, so those of localhost belong to everything that runs
 * there. The rest tells of the user's page, machine and network, as does each header that starts with `Sec-`.
 */
const ADDED_BY_BROWSERS = new Set(
  [
    'cookie origin referer ping-from ping-to user-agent dnt priority purpose x-moz upgrade-insecure-requests',
    'device-memory dpr width viewport-width downlink ect rtt save-data available-dictionary dictionary-id',
  ].flatMap((names) => names.split(' ')),
);
const NOT_FROM_A_BROWSER = {
  has: (name: string) => NOT_FROM_THE_APP.has(name) || ADDED_BY_BROWSERS.has(name) || name.startsWith('sec-'),
};

/**
 * An image or a link has no `Origin`, and over plain http only loopback gets `Sec-Fetch-Site`. What is left then is a
 * language together with a browser's name. Programs send parts of this: Node's fetch has a language and a lone
 * `Sec-Fetch-Mode`, which no browser sends, and PowerShell calls itself Mozilla.
 */
export function isFromBrowser(headers: IncomingHttpHeaders): boolean {
  if (headers.origin !== undefined || headers['sec-fetch-site'] !== undefined) return true;
  if (headers['accept-language'] === undefined || headers['sec-fetch-mode'] !== undefined) return false;
  return headers['user-agent']?.includes('Gecko') === true;
}

function without(dropped: { has(name: string): boolean }, headerList: string[], connection?: string): string[] {
  const named =
    connection && connection !== 'keep-alive' ? new Set(connection.toLowerCase().split(/[\s,]+/)) : undefined;
  const kept: string[] = [];
  for (let index = 0; index < headerList.length; index += 2) {
    const name = headerList[index] as string;
    const lower = name.toLowerCase();
    if (!dropped.has(lower) && !named?.has(lower)) kept.push(name, headerList[index + 1] as string);
  }
  return kept;
}

export function listOf(headers: Record<string, string | number>): string[] {
  return Object.entries(headers).flat().map(String);
}

/**
 * The proxy library has copied all of the app's headers, in lower case and with repeats joined. This keeps those that
 * frame the body, and puts the ones that may cross in place of the rest, as the app wrote them.
 */
export function setRequestHeaders(proxyReq: ClientRequest, req: IncomingMessage): void {
  const framing = framingOf(req.headers);
  for (const name of proxyReq.getHeaderNames()) if (name !== 'host' && !(name in framing)) proxyReq.removeHeader(name);
  const headerList = requestHeaders(req);
  for (let index = 0; index < headerList.length; index += 2) {
    proxyReq.appendHeader(headerList[index] as string, headerList[index + 1] as string);
  }
}

/**
 * After an unusual transfer coding, the API might disagree on where the body ends, so the connection is closed. Plain
 * chunks leave no doubt, as Node writes them anew, and some clients send every body that way.
 */
export function connectionHeaderFor({ headers }: IncomingMessage): string {
  return /^chunked$/i.test(headers['transfer-encoding'] ?? 'chunked') ? 'keep-alive' : 'close';
}

export function requestHeaders({ rawHeaders, headers }: IncomingMessage): string[] {
  if (!isFromBrowser(headers)) return without(NOT_FROM_THE_APP, rawHeaders, headers.connection);
  const headerList = without(NOT_FROM_A_BROWSER, rawHeaders, headers.connection);
  // This urgency is the page's own word, and not the browser's.
  if (isBackground(headers.priority as string | undefined)) headerList.push('Priority', String(headers.priority));
  // Firewalls often refuse a request without a User-Agent.
  return [...headerList, 'User-Agent', `li-token-proxy/${VERSION}`];
}

/** Node undoes only the chunking, so any other transfer coding stays declared. It refuses `Trailer` without chunks. */
function framingOf(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  const { 'transfer-encoding': coding, 'content-length': length, trailer } = headers;
  if (coding && /chunked$/i.test(coding)) return { 'transfer-encoding': coding, ...(trailer && { trailer }) };
  return length === undefined ? {} : { 'content-length': length };
}

export function trailersOf({ rawTrailers, headers }: IncomingMessage): [string, string][] {
  const headerList = without(NOT_FROM_THE_APP, rawTrailers, headers.connection);
  return headerList.flatMap((name, index) =>
    index % 2 === 0 ? [[name, headerList[index + 1] as string] as [string, string]] : [],
  );
}

export function responseHeaders(
  response: IncomingMessage,
  mayChunk: boolean,
  api: URL,
  appHost: string | undefined,
): string[] {
  const { rawHeaders, headers } = response;
  const headerList = without(PER_HOP, rawHeaders, headers.connection);
  rewriteLocations(headerList, api, appHost);
  // The length goes last: after it, Node would re-encode a Content-Disposition that is not ASCII.
  const { 'transfer-encoding': coding, 'content-length': length, trailer } = framingOf(headers);
  if (coding && mayChunk) headerList.push('Transfer-Encoding', coding, ...(trailer ? ['Trailer', trailer] : []));
  if (length) headerList.push('Content-Length', length);
  return headerList;
}

/** Like `flushHeaders`, which on some Node versions writes bytes above 127 as UTF-8 instead of as they came. */
export function flushHead(message: OutgoingMessage): void {
  message.write(Buffer.alloc(0));
}
