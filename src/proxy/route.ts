import type { AccountSettings } from '../config/settings.ts';

/**
 * What may stand before a route, in any order: a version, a language and `api`. It is a fixed list, because any other
 * word may name something in the API, as in `/alerts/token` or `/dossiers/search`.
 */
const PREFIX = /v\d+(\.\d+)?|(nl|en|de|fr)([-_][a-z]{2})?|api/.source;
/** The usual OAuth servers have these before `token` too. */
const OAUTH_PREFIX = 'o?auth2?|connect|identity';

/** A base URL that ends in a slash, plus `/token`, makes `//token`. So any slash may be repeated. */
const patternOf = (prefix: string, route: string): RegExp => new RegExp(`^(/+(${prefix}))*/+${route}/*(\\?|$)`, 'i');

const TEMPLATES: [RegExp, string][] = [
  [patternOf(PREFIX, 'search'), '/search'],
  [patternOf(PREFIX, 'documents/+[^/?]+'), '/documents/:id'],
  [patternOf(`${PREFIX}|${OAUTH_PREFIX}`, '(access_)?token'), '/token'],
];

type Urls = Pick<AccountSettings, 'upstreamUrl' | 'tokenUrl'>;

/** One of a few fixed templates, and so fit for a metric label or a log line. */
export function routeOf({ method, url }: { method: string; url: string }, urls: Urls): string {
  return method === 'POST' && isAccountsLogin(url, urls) ? '/token' : templateOf(url);
}

/** Such a request is never forwarded: the vendor would count it as a failed login. */
export function isTokenRequest({ method, route }: { method: string; route: string }): boolean {
  return method === 'POST' && route === '/token';
}

function templateOf(target: string): string {
  return TEMPLATES.find(([pattern]) => pattern.test(target))?.[1] ?? 'other';
}

/** A client in which only the host was replaced keeps the path of the real token URL, base path and all. */
function isAccountsLogin(target: string, { upstreamUrl, tokenUrl }: Urls): boolean {
  const base = plainPath(upstreamUrl.pathname);
  const withoutBase = (path: string): string => (path.startsWith(base) ? path.slice(base.length - 1) : path);
  const path = plainPath(target);
  const inside = withoutBase(path);
  return [path, inside].includes(withoutBase(plainPath(tokenUrl.pathname))) || templateOf(inside) === '/token';
}

/** In lower case, without a query, and with one slash after each segment. */
function plainPath(target: string): string {
  return `${target.split('?', 1)[0]}/`.replace(/\/+/g, '/').toLowerCase();
}
