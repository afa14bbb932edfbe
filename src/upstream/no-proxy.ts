import { BlockList, isIP } from 'node:net';
import { isLoopback, portOf, unbracket } from '../util/hosts.ts';

/** NO_PROXY as curl and Go read it: `*`, a domain with its subdomains, an address or a CIDR range; a port may follow. */
export function bypassesProxy(url: URL, noProxy: string[]): boolean {
  const host = unbracket(url.hostname).replace(/\.$/, '');
  return isLoopback(host) || noProxy.some((entry) => matches(entry.toLowerCase(), host, portOf(url)));
}

function matches(entry: string, host: string, port: number): boolean {
  const [, name = entry, onlyPort] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  if (onlyPort && Number(onlyPort) !== port) return false;
  if (name === '*') return true;
  if (!isIP(host)) return `.${host}`.endsWith(`.${name.replace(/^\*?\.|\.$/g, '')}`);

  const [network = '', bits] = unbracket(name).split('/');
  const [family, allBits] = isIP(host) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  if (isIP(network) !== isIP(host) || !/^\d+$/.test(bits ?? '0') || Number(bits) > allBits) return false;
  const range = new BlockList();
  range.addSubnet(network, Number(bits ?? allBits), family);
  return range.check(host, family);
}
