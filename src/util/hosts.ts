import { isIPv4 } from 'node:net';

/** `[::1]` as sockets want it: `::1`. */
export function unbracket(host: string): string {
  return host.startsWith('[') ? host.slice(1, -1) : host;
}

/** True for a host name or an address that can only mean this machine. */
export function isLoopback(host: string): boolean {
  if (host === 'localhost' || host === '127.0.0.1' || host === 'localhost.') return true;
  const address = unbracket(host).replace(/^::ffff:/, '');
  return address === '::1' || (address.startsWith('127.') && isIPv4(address));
}

/** The lower-case host of a `host[:port]`, as in a Host header; undefined when it is anything else. */
export function hostOf(authority: string): string | undefined {
  return /^(\[[\da-f:.]+\]|[\w.-]+)(?::\d*)?$/i.exec(authority)?.[1]?.toLowerCase();
}

export function portOf(url: URL): number {
  return Number(url.port) || (url.protocol === 'https:' ? 443 : 80);
}

/** The path of an upstream URL, without a closing slash: empty when it has none. */
export function basePathOf(url: URL): string {
  return url.pathname.replace(/(?<!\/)\/+$/, '');
}
