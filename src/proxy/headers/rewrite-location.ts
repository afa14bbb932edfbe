import { basePathOf, hostOf, portOf } from '../../util/hosts.ts';

/** DNS allows a name 253 characters. This leaves room for a scheme, a login and a port. */
const MAX_AUTHORITY = 512;
/** RFC 8288 §3: a link's target, or a quoted string, in which `<` means nothing. Of those, only an anchor is a URL. */
const IN_LINKS = /<([^<>]*)>|(;\s*anchor\s*=\s*")([^"\\]*)"|"(?:[^"\\]|\\.)*"?/gi;

type Rewrite = (value: string, api: URL, appHost: string | undefined) => string;

/** The headers of a response that hold URLs. An app that followed one to the API itself would get there without a token. */
const URL_HEADERS = new Map<string, Rewrite>([
  ['location', rewriteUrl],
  ['content-location', rewriteUrl],
  ['link', rewriteLinks],
]);

/** Points the URLs inside the API at the sidecar, in place. `headerList` holds names and values in turn. */
export function rewriteLocations(headerList: string[], api: URL, appHost: string | undefined): void {
  for (let index = 0; index < headerList.length; index += 2) {
    const rewrite = URL_HEADERS.get((headerList[index] as string).toLowerCase());
    if (rewrite) headerList[index + 1] = rewrite(headerList[index + 1] as string, api, appHost);
  }
}

function rewriteLinks(links: string, api: URL, appHost: string | undefined): string {
  return links.replace(IN_LINKS, (whole, target?: string, opening?: string, anchor?: string) => {
    if (target !== undefined) return `<${rewriteUrl(target, api, appHost)}>`;
    return anchor === undefined ? whole : `${opening}${rewriteUrl(anchor, api, appHost)}"`;
  });
}

/** Points one URL at the sidecar, with the rest of its bytes as they were. */
function rewriteUrl(location: string, api: URL, appHost: string | undefined): string {
  const origin = /^(https?:)?\/\/[^/\\?#]*/i.exec(location)?.[0] ?? '';
  const rest = location.slice(origin.length);
  if (origin ? !namesApi(origin, api) : rest[0] !== '/') {
    // The app would fill in the sidecar's scheme, which is plain http.
    return origin.startsWith('//') ? api.protocol + location : location;
  }
  const basePath = basePathOf(api);
  const inside = rest.slice(basePath.length);
  // Outside the base path it cannot be reached through the sidecar, so it has to name the API, with the API's scheme.
  if (!rest.startsWith(basePath) || !/^([/?#]|$)/.test(inside)) return api.origin + rest;
  const path = inside.startsWith('/') ? inside : `/${inside}`;
  if (!origin && !path.startsWith('//')) return path;
  // With an access key, nothing has checked the Host, and a `>` in it would end a link's target.
  if (appHost && appHost.length <= MAX_AUTHORITY && hostOf(appHost)) return `http://${appHost}${path}`;
  // Without the dot, the first segment would be read as a host.
  return path.startsWith('//') ? `/.${path}` : path;
}

/**
 * A server behind a gateway that ends TLS believes that it speaks plain http, and writes that, with the gateway's port
 * or none. The reverse is a real move: through the sidecar, a redirect from http to https would never end.
 */
function namesApi(origin: string, api: URL): boolean {
  if (origin.length > MAX_AUTHORITY || !URL.canParse(origin, api.href)) return false;
  const url = new URL(origin, api);
  if (url.hostname.replace(/\.$/, '') !== api.hostname.replace(/\.$/, '')) return false;
  if (url.protocol === api.protocol) return url.port === api.port;
  return url.protocol === 'http:' && (url.port === '' || portOf(url) === portOf(api));
}
