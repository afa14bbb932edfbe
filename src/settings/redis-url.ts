import type { Address } from '../net/address.ts';
import { unbracket } from '../net/hosts.ts';
import { Secret } from '../secrets/secret.ts';
import { expected, url } from './parsers.ts';

const NODE_FORM = 'redis://[user:password@]host[:port][/database], or rediss:// for TLS';
const SENTINEL_FORM =
  'redis+sentinel://[user:password@]host:port[,host:port]/name[/database], or rediss+sentinel:// for TLS';

/** What LI_REDIS_URL says. */
export interface RedisTarget {
  /** One Redis node, or the Sentinels. */
  nodes: Address[];
  /** The name by which the Sentinels know the master. Absent without Sentinel. */
  masterName: string | undefined;
  isTls: boolean;
  username: string;
  password: Secret;
  database: number;
}

export function redisUrl(text: string): string {
  parseRedisUrl(text);
  return text;
}

export function parseRedisUrl(text: string): RedisTarget {
  return /^[^:]*sentinel/i.test(text) ? parseSentinelUrl(text) : parseNodeUrl(text);
}

function parseNodeUrl(text: string): RedisTarget {
  const what = `${NODE_FORM}, or redis+sentinel:// for Sentinel. For a cluster, name one node`;
  const parsed = url(text, ['redis:', 'rediss:'], what);
  if (!/^(\/\d*)?$/.test(parsed.pathname) || parsed.hostname.includes(',')) expected(what);
  const database = Number(parsed.pathname.slice(1));
  return { ...accessOf(parsed), nodes: [addressOf(parsed, 6379)], masterName: undefined, database };
}

/** A list of hosts is not a URL, so each host is parsed as a URL of its own. */
function parseSentinelUrl(text: string): RedisTarget {
  const [, scheme, login = '', hosts = '', name = '', database = ''] =
    /^(rediss?)\+sentinel:\/\/([^/?#]*@)?([^/?#@]+)\/([^/?#\s]+)(?:\/(\d*))?$/i.exec(text) ?? expected(SENTINEL_FORM);
  const urlOf = (authority: string): URL => url(`${scheme}://${authority}`, ['redis:', 'rediss:'], SENTINEL_FORM);
  const nodes = hosts.split(',').map((host) => addressOf(urlOf(host), 26_379));
  return { ...accessOf(urlOf(`${login}localhost`)), nodes, masterName: decodeName(name), database: Number(database) };
}

function decodeName(name: string): string {
  try {
    return decodeURIComponent(name);
  } catch {
    return expected('a master name that is percent-encoded (% as %25)');
  }
}

function addressOf({ hostname, port }: URL, defaultPort: number): Address {
  return { host: unbracket(hostname), port: Number(port || defaultPort) };
}

function accessOf({ protocol, username, password }: URL): Pick<RedisTarget, 'isTls' | 'username' | 'password'> {
  return {
    isTls: protocol === 'rediss:',
    username: decodeURIComponent(username),
    password: new Secret(decodeURIComponent(password)),
  };
}
