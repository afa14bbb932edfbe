import type { Address } from '../util/address.ts';
import { unbracket } from '../util/hosts.ts';
import { Secret } from '../util/secret.ts';
import { expected, expectedUrl, url } from './parsers.ts';
import { readRedisOptions } from './redis-options.ts';
import { remarksOnLogin } from './url-remarks.ts';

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

/** `password` is used where the URL has none. */
export function parseRedisUrl(text: string, password?: Secret): RedisTarget {
  // Azure's portal gives this form. A password in a URL may look like it too, so the login is left out.
  if (/^[^?]*?, *(ssl|password|abortConnect) *=/i.test(text.replace(/^[\w+]+:\/\/[^?]*@/, ''))) {
    expected(
      'a URL, not a .NET connection string: write host:6380,password=KEY,ssl=True as rediss://:KEY@host:6380, with the key percent-encoded (/ as %2F)',
    );
  }
  const target = /^[^:]*sentinel/i.test(text) ? parseSentinelUrl(text) : parseNodeUrl(text);
  const isTls = optionsIn(text).isTls;
  return password && target.password.reveal() === '' ? { ...target, isTls, password } : { ...target, isTls };
}

export function remarksOnRedisUrl(text: string): string[] {
  return [...remarksOnLogin(text), ...optionsIn(text).remarks];
}

function optionsIn(text: string): ReturnType<typeof readRedisOptions> {
  return readRedisOptions(/\?[^#]*/.exec(text)?.[0] ?? '', /^rediss/i.test(text));
}

function parseNodeUrl(text: string): Omit<RedisTarget, 'isTls'> {
  const what = `${NODE_FORM}, or redis+sentinel:// for Sentinel. For a cluster, name one node`;
  const parsed = url(text, ['redis:', 'rediss:'], what);
  if (!/^(\/\d*)?$/.test(parsed.pathname) || parsed.hostname.includes(',')) expectedUrl(text, what);
  const database = Number(parsed.pathname.slice(1));
  return { ...loginOf(parsed), nodes: [addressOf(parsed, 6379)], masterName: undefined, database };
}

/** A list of hosts is not a URL, so each host is parsed as a URL of its own. */
function parseSentinelUrl(text: string): Omit<RedisTarget, 'isTls'> {
  const [, scheme, login = '', hosts = '', name = '', database = ''] =
    /^(rediss?)\+sentinel:\/\/([^/?#]*@)?([^/?#@]+)\/([^/?#\s]+)(?:\/(\d*))?(?:\?[^#\s]*)?$/i.exec(text) ??
    expectedUrl(text, SENTINEL_FORM);
  const urlOf = (authority: string): URL => {
    const one = `${scheme}://${authority}`;
    return URL.canParse(one) ? url(one, ['redis:', 'rediss:'], SENTINEL_FORM) : expectedUrl(text, SENTINEL_FORM);
  };
  const nodes = hosts.split(',').map((host) => addressOf(urlOf(host), 26_379));
  return { ...loginOf(urlOf(`${login}localhost`)), nodes, masterName: decodeName(name), database: Number(database) };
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

function loginOf({ username, password }: URL): Pick<RedisTarget, 'username' | 'password'> {
  return {
    username: decodeURIComponent(username),
    password: new Secret(decodeURIComponent(password)),
  };
}
