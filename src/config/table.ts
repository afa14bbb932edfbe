import type { Rotating } from '../util/secret.ts';
import { readCertificates, readPrivateKey } from './certificates.ts';
import * as parse from './parsers.ts';
import { redisUrl, remarksOnRedisUrl } from './redis-url.ts';
import { writablePath } from './text-file.ts';
import { remarksOnHostNames, remarksOnProxyUrl } from './url-remarks.ts';

export interface Setting {
  parse(text: string): unknown;
  /** The parts of a valid value that are not used. Each draws a warning, which starts with the setting's name. */
  remarks?(text: string): string[];
  help: string;
  default?: string;
  required?: true;
  /** Has no flag, and is never printed. */
  secret?: true;
  /** Has a twin, `…_FILE`, that names a file which is read again while the sidecar runs. */
  rotates?: true;
  /** A password that someone may have made up. One that looks like a stand-in, as `changeme` does, only draws a warning. */
  madeUp?: true;
  /** A relative path in a settings file starts from that file's folder. So does that of a `followed` file. */
  path?: true;
  /** Names a file of this kind, which is read again while the sidecar runs. `parse` gets one character for each byte. */
  followed?: 'CA' | 'certificate' | 'key';
  /** Holds for the whole process: an account cannot override it. */
  global?: true;
  /** Came after the first release, so an older `.env` file may hold an app's own variable with a similar name. */
  addedLater?: true;
  /** The variable, where it does not follow from the key. Read in either letter case. */
  variable?: string;
}

/** Every setting. Parsing, `--help`, `config` and the reference page all follow from this table. */
export const SETTINGS = {
  clientId: {
    parse: parse.oneLine,
    required: true,
    rotates: true,
    help: 'The e-mail address registered with Legal Intelligence.',
  },
  clientSecret: {
    parse: parse.oneLine,
    required: true,
    secret: true,
    rotates: true,
    help: 'The key that Legal Intelligence issued.',
  },
  subsite: {
    parse: parse.subsites,
    default: 'LI',
    help: 'Subsite codes, comma-separated. The first is the default; an app picks another with X-SubSiteCode.',
  },
  upstreamUrl: {
    parse: parse.baseUrl,
    default: 'https://api.legalintelligence.com',
    help: 'The API. May carry a base path.',
  },
  tokenUrl: { parse: parse.httpUrl, help: 'The token endpoint, if it is not the upstream URL + /token.' },
  clientAuth: {
    parse: parse.oneOf(['body', 'basic']),
    default: 'body',
    help: 'How the credentials travel: body or basic.',
  },
  tokenParams: { parse: parse.formFields, help: 'More form fields for the token call, such as scope=read.' },
  listen: {
    parse: parse.address,
    default: 'localhost:8642',
    help: 'The proxy port: host:port, or :port for all interfaces.',
  },
  adminListen: {
    parse: parse.address,
    default: 'localhost:8643',
    global: true,
    help: 'The port for probes, metrics and status.',
  },
  refreshAt: {
    parse: parse.share,
    default: '0.5',
    help: "The share of a token's life after which it is renewed, up to a fifth earlier by jitter.",
  },
  tokenTimeout: {
    parse: parse.positiveDuration,
    default: '10s',
    help: 'The limit on one token call, and the longest that a request waits for a token.',
  },
  upstreamTimeout: {
    parse: parse.positiveDuration,
    default: '60s',
    help: 'The longest silence from the API. No cap on a download that keeps flowing.',
  },
  connectTimeout: {
    parse: parse.positiveDuration,
    default: '10s',
    addedLater: true,
    help: 'The limit on making a connection: DNS, TCP and TLS together.',
  },
  maxConnections: {
    parse: parse.connectionCount,
    default: '256',
    addedLater: true,
    help: 'The most connections to the API for each account, token calls included. Further requests wait in order.',
  },
  retryTimeout: {
    parse: parse.duration,
    default: '5s',
    addedLater: true,
    help: 'For how long a failing request is tried again. 0 turns that off.',
  },
  retryOn: {
    parse: parse.retryStatuses,
    // 520 to 524 are a CDN's words for 502 to 504.
    default: '408,502-504,520-524',
    addedLater: true,
    help: 'The statuses after which an idempotent request is retried. It replaces the default list, and takes 408, 5xx or off.',
  },
  renewOn: {
    parse: parse.statuses,
    default: '401',
    addedLater: true,
    help: 'The statuses with which the API says that a token is dead, comma-separated.',
  },
  testPath: {
    parse: parse.testPath,
    default: '/search?q=huurrecht&start=0&rows=1',
    addedLater: true,
    help: 'A cheap GET that works for this account, or off. It tells a dead token or API from one bad request.',
  },
  startWithoutToken: {
    parse: parse.oneOf(['outage', 'always', 'never']),
    default: 'outage',
    addedLater: true,
    help: 'Whether to start after 10s without a token: only in an outage, always (even with rejected credentials) or never.',
  },
  shutdownDelay: {
    parse: parse.duration,
    default: '0s',
    global: true,
    help: 'How long to keep accepting requests after SIGTERM.',
  },
  shutdownTimeout: {
    parse: parse.duration,
    default: '25s',
    global: true,
    help: 'How long requests in flight may take to finish after that.',
  },
  quitquitquit: {
    parse: parse.boolean,
    default: 'false',
    global: true,
    help: 'Lets the stop command end the sidecar.',
  },
  accessKey: {
    parse: parse.headerWord,
    secret: true,
    rotates: true,
    help: 'What callers must send as their Bearer token. Required off loopback.',
  },
  allowAnonymous: {
    parse: parse.boolean,
    default: 'false',
    help: 'Allows listening off loopback without an access key.',
  },
  allowedHosts: {
    parse: parse.hostNames,
    remarks: remarksOnHostNames,
    help: 'Names besides loopback that a keyless request may use as Host, and whose web pages may call the sidecar.',
  },
  readOnly: {
    parse: parse.boolean,
    default: 'false',
    addedLater: true,
    help: 'Forwards only GET, HEAD and OPTIONS, and none with a header that overrides the method. Logins are still answered.',
  },
  caFile: {
    parse: readCertificates,
    followed: 'CA',
    help: "Certificates to trust besides Node's own roots.",
  },
  httpsProxy: {
    parse: parse.proxyUrl,
    remarks: remarksOnProxyUrl,
    variable: 'HTTPS_PROXY',
    secret: true,
    help: 'A corporate proxy for https:// token calls and API calls. Never used for loopback.',
  },
  noProxy: {
    parse: parse.list,
    variable: 'NO_PROXY',
    help: 'Domains, addresses and CIDR ranges to reach without that proxy; * for all.',
  },
  logLevel: {
    parse: parse.oneOf(['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'], {
      warning: 'warn',
      off: 'silent',
    }),
    default: 'info',
    global: true,
    help: 'debug (a line per request), info, warn, error or silent.',
  },
  accessLog: {
    parse: parse.boolean,
    default: 'false',
    addedLater: true,
    help: 'Logs one line for each request, at the level info.',
  },
  tracing: {
    parse: parse.boolean,
    default: 'false',
    global: true,
    addedLater: true,
    help: 'Sends OpenTelemetry spans. The standard OTEL_* variables say where.',
  },
  redisUrl: {
    parse: redisUrl,
    remarks: remarksOnRedisUrl,
    secret: true,
    rotates: true,
    global: true,
    help: 'A Redis through which replicas share tokens and the rate limit: one server, any node of a cluster, or Sentinels.',
  },
  redisPassword: {
    parse: parse.oneLine,
    secret: true,
    rotates: true,
    madeUp: true,
    global: true,
    addedLater: true,
    help: "Redis's password, without percent-encoding. One in LI_REDIS_URL wins.",
  },
  redisCertFile: {
    parse: readCertificates,
    followed: 'certificate',
    global: true,
    addedLater: true,
    help: 'A client certificate for a Redis with TLS, which asks for one by default.',
  },
  redisKeyFile: {
    parse: readPrivateKey,
    followed: 'key',
    global: true,
    addedLater: true,
    help: "That certificate's private key, without a passphrase.",
  },
  rateLimit: {
    parse: parse.rates,
    default: 'off',
    help: 'The most calls in any one period, such as 100/min or 30/s,200/min. With auto, the sidecar finds a pace for background requests.',
  },
  queueTimeout: {
    parse: parse.duration,
    help: 'The longest that a request queues under LI_RATE_LIMIT. By default its longest period plus 5s, from 30s to 65s; with auto, 65s.',
  },
  priority: {
    parse: parse.priority,
    default: 'normal',
    addedLater: true,
    help: "With background, all of this account's requests give way to normal ones that share its rate limit.",
  },
  tokenFile: {
    parse: writablePath,
    path: true,
    help: "A file that also holds the default subsite's token, for tools that cannot use a proxy.",
  },
  tokenFileMode: {
    parse: parse.fileMode,
    default: '0600',
    addedLater: true,
    help: "That file's mode, in octal. With 0640, its group can read it too.",
  },
} as const satisfies Record<string, Setting>;

type Table = typeof SETTINGS;
export type Key = keyof Table;
export const ENTRIES = Object.entries(SETTINGS) as [Key, Setting][];

type Parsed<S extends Setting> = S extends { secret: true } | { rotates: true }
  ? Rotating
  : S extends { followed: string }
    ? Rotating<ReturnType<S['parse']>>
    : ReturnType<S['parse']>;
export type Values = {
  [K in Key]: Parsed<Table[K]> | (Table[K] extends { default: string } | { required: true } ? never : undefined);
};

export function flagOf(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** The three spellings of each setting, and of the `…File` twin of one that has it. */
export const NAMES = ENTRIES.flatMap(([key, setting]) => {
  const flag = flagOf(key);
  const variable = setting.variable ?? `LI_${flag.replaceAll('-', '_').toUpperCase()}`;
  const help = setting.required ? `Required. ${setting.help}` : setting.help;
  const name = { key, variable, flag, help, secret: setting.secret === true, setting };
  const twin = {
    key: `${key}File`,
    variable: `${variable}_FILE`,
    flag: `${flag}-file`,
    help: `In place of ${variable}: a file that holds it, and that may change at any time.`,
    secret: false,
    setting,
  };
  return setting.rotates ? [name, twin] : [name];
});

export function variableOf(key: string): string {
  return NAMES.find((name) => name.key === key)?.variable ?? key;
}
