import { longestWindow } from '../queue/sliding-window.ts';
import { bypassesProxy } from '../upstream/no-proxy.ts';
import { type Address, formatAddress } from '../util/address.ts';
import { formatDuration } from '../util/duration.ts';
import { isLoopback, portOf, unbracket } from '../util/hosts.ts';
import { faultInPair } from '../util/tls-context.ts';
import type { ConfigProblems } from './problems.ts';
import { checkQuota } from './quota.ts';
import { parseRedisUrl } from './redis-url.ts';
import { type AccountSettings, labelOf, type Settings } from './settings.ts';

type Unchecked = Omit<Settings, 'warnings'>;
interface Port {
  address: Address;
  label: string;
}

/** Finds settings that are fine alone and wrong together. A value that did not parse is undefined here. */
export function checkCombinations(settings: Unchecked, problems: ConfigProblems): void {
  const ports: Port[] = [
    { address: settings.adminListen, label: labelOf(settings, 'adminListen') },
    ...settings.accounts.map((account) => ({ address: account.listen, label: labelOf(account, 'listen') })),
  ].filter(({ address }) => address?.port);

  for (const [index, { address, label }] of ports.entries()) {
    const clash = ports.slice(0, index).find((earlier) => overlap(earlier.address, address));
    if (clash) problems.errors.add(`${label} and ${clash.label} both use port ${address.port}: give each its own.`);
  }
  for (const [index, account] of settings.accounts.entries()) {
    const { name, tokenFile } = account;
    const earlier = settings.accounts.slice(0, index);
    if (name && earlier.some((other) => other.name === name)) {
      problems.errors.add(`Two accounts are named ${name}: give each its own name.`);
    }
    if (tokenFile && earlier.some((other) => other.tokenFile === tokenFile)) {
      problems.errors.add(`${labelOf(account, 'tokenFile')} is used by two accounts: give each its own tokenFile.`);
    }
    checkTokenFile(account, problems);
    checkReadOnly(account, problems);
    checkProxy(account, problems);
    checkQueue(account, problems);
    checkConnections(account, problems);
    checkExposure(account, problems);
    checkUrls(account, ports, problems);
  }
  checkRedisPassword(settings, problems);
  checkRedisCertificate(settings, problems);
  checkQuota(settings.accounts, settings.resolved.has('redisUrl'), problems);
}

function checkRedisPassword(settings: Unchecked, problems: ConfigProblems): void {
  const { redisUrl, redisPassword, resolved } = settings;
  if (!redisPassword) return;
  const label = labelOf(settings, 'redisPassword');
  if (!resolved.has('redisUrl')) problems.warnings.add(`${label} has no effect without LI_REDIS_URL.`);
  if (!redisUrl) return;

  const overruled = (): string[] => {
    const { password } = parseRedisUrl(redisUrl.current.reveal(), redisPassword.current);
    if (password.matches(redisPassword.current.reveal())) return [];
    return [`${label} is not used, because ${labelOf(settings, 'redisUrl')} holds a different password: keep one.`];
  };
  for (const warning of overruled()) problems.warnings.add(warning);
  // Two passwords that agree at the start stop doing so when only the file is rotated.
  const file = resolved.get('redisPassword')?.file;
  const ownWarnings = file?.warnings;
  if (file) file.warnings = (value) => [...(ownWarnings?.(value) ?? []), ...overruled()];
}

function checkRedisCertificate(settings: Unchecked, problems: ConfigProblems): void {
  const { redisUrl, redisCertFile, redisKeyFile, resolved } = settings;
  const [cert, key] = (['redisCertFile', 'redisKeyFile'] as const).map((name) => resolved.get(name)?.given.label);
  if (!cert && !key) return;
  if (!cert || !key) {
    problems.errors.add(`${cert ?? key} is set without LI_REDIS_${cert ? 'KEY' : 'CERT'}_FILE: set both or neither.`);
  }
  const fault = redisCertFile && redisKeyFile && faultInPair(redisCertFile.current, redisKeyFile.current);
  if (fault) problems.errors.add(`${cert} and ${key} are not a pair: ${fault}.`);
  if (!redisUrl || !parseRedisUrl(redisUrl.current.reveal()).isTls) {
    problems.warnings.add(`${cert ?? key} has no effect unless LI_REDIS_URL starts with rediss, for TLS.`);
  }
}

function overlap(a: Address, b: Address): boolean {
  const covers = ({ host }: Address, other: Address): boolean =>
    ['', '0.0.0.0', '::', other.host].includes(host) ||
    (host === 'localhost' && /^(127\.0\.0\.1|::1)$/.test(other.host));
  return a.port === b.port && (covers(a, b) || covers(b, a));
}

/** The sidecar overwrites and deletes the token file, so it must not be a file that a setting is read from. */
function checkTokenFile(account: AccountSettings, problems: ConfigProblems): void {
  const victim = problems.filesRead.get(account.tokenFile ?? '');
  if (victim) problems.errors.add(`${labelOf(account, 'tokenFile')} would overwrite ${victim}: choose another path.`);
}

function checkReadOnly(account: AccountSettings, problems: ConfigProblems): void {
  if (!account.readOnly || !account.tokenFile) return;
  problems.warnings.add(
    `${labelOf(account, 'readOnly')} does not hold for whoever reads ${labelOf(account, 'tokenFile')}: the token in that file can change things too.`,
  );
}

/** HTTPS_PROXY is often set for other programs, so a kind that is of no use here matters only if it would be used. */
function checkProxy(account: AccountSettings, problems: ConfigProblems): void {
  const { httpsProxy, noProxy = [], upstreamUrl, tokenUrl } = account;
  if (!httpsProxy?.current.reveal().startsWith('socks')) return;
  if ([upstreamUrl, tokenUrl].some((url) => url?.protocol === 'https:' && !bypassesProxy(url, noProxy))) {
    problems.errors.add(
      `${labelOf(account, 'httpsProxy')} is a SOCKS proxy: use an HTTP one, or put the API in NO_PROXY.`,
    );
  }
}

function checkQueue(account: AccountSettings, problems: ConfigProblems): void {
  const { rateLimit, queueTimeout, resolved } = account;
  const period = longestWindow(rateLimit ?? []);
  if (queueTimeout >= period) return;
  const label = resolved.get('queueTimeout')?.given.label ?? 'LI_QUEUE_TIMEOUT';
  problems.warnings.add(
    `${label} is ${formatDuration(queueTimeout)}, shorter than the period of ${labelOf(account, 'rateLimit')} (${formatDuration(period)}), so even a lone caller can get 429. Raise it, or state the limit over a shorter period.`,
  );
}

function checkConnections(account: AccountSettings, problems: ConfigProblems): void {
  const { maxConnections, subsite = [] } = account;
  if (!(maxConnections <= subsite.length)) return;
  problems.errors.add(
    `${labelOf(account, 'maxConnections')} is ${maxConnections}, and each of the ${subsite.length} subsites keeps one connection for its token calls. Set it to ${subsite.length + 1} or more.`,
  );
}

function checkExposure(account: AccountSettings, problems: ConfigProblems): void {
  if (!account.listen || isLoopback(account.listen.host) || account.resolved.has('accessKey')) return;
  const open = `${labelOf(account, 'listen')} is "${formatAddress(account.listen)}", which lets other machines use the account`;
  if (account.allowAnonymous) problems.warnings.add(`${open} without a key.`);
  else problems.errors.add(`${open}. Set LI_ACCESS_KEY, or LI_ALLOW_ANONYMOUS=true, or listen on localhost.`);
}

function checkUrls(account: AccountSettings, ports: Port[], problems: ConfigProblems): void {
  const [route] = /\/(token|search)\/?$/i.exec(account.upstreamUrl?.pathname ?? '') ?? [];
  if (route) {
    problems.warnings.add(
      `${labelOf(account, 'upstreamUrl')} ends in ${route}: it should be the API's base, without that.`,
    );
  }
  for (const key of ['upstreamUrl', 'tokenUrl'] as const) {
    const url = account[key];
    if (!url || !account.resolved.has(key)) continue;
    const target = { host: unbracket(url.hostname), port: portOf(url) };
    const isLocal = isLoopback(target.host) || ['0.0.0.0', '::'].includes(target.host);
    const own = ports.find(({ address }) => (isLocal || address.host === target.host) && overlap(address, target));
    const given = `${labelOf(account, key)} is "${url.origin}"`;
    if (own) {
      problems.errors.add(`${given}, the sidecar's own address (${own.label}): that is a loop. Point it at the API.`);
    } else if (url.protocol === 'http:' && !isLocal) {
      problems.warnings.add(`${given}: over plain http the credentials and the token travel unencrypted.`);
    }
  }
}
