import { isIPv6 } from 'node:net';
import { AUTO, type Rate } from '../queue/sliding-window.ts';
import type { Address } from '../util/address.ts';
import { hostOf, unbracket } from '../util/hosts.ts';

/** Thrown by a parser. The message says what would do, and never quotes the input. */
export class Invalid extends Error {}

export function expected(what: string): never {
  throw new Invalid(`expected ${what}`);
}

const UNITS: Record<string, number> = {
  ms: 1,
  ...Object.fromEntries(['s', 'sec', 'secs', 'second', 'seconds'].map((name) => [name, 1000])),
  ...Object.fromEntries(['m', 'min', 'mins', 'minute', 'minutes'].map((name) => [name, 60_000])),
  ...Object.fromEntries(['h', 'hr', 'hour', 'hours'].map((name) => [name, 3_600_000])),
  ...Object.fromEntries(['d', 'day', 'days'].map((name) => [name, 86_400_000])),
};
const MAX_DURATION = 86_400_000;
const NUMBER = /^(\d+(\.\d+)?|\.\d+)(e[+-]?\d+)?$/i;

/** NaN for anything but a sum of terms such as `1m30s`, or a bare number of seconds. */
function toMilliseconds(text: string): number {
  if (NUMBER.test(text)) return Math.round(Number(text) * 1000);
  let total = text === '' ? Number.NaN : 0;
  const rest = text.toLowerCase().replace(/(\d+(?:\.\d+)?|\.\d+) *([a-z]+) */gy, (_term, amount, unit) => {
    total += Number(amount) * Number(UNITS[unit]);
    return '';
  });
  return rest === '' ? Math.round(total) : Number.NaN;
}

export function duration(text: string): number {
  const value = toMilliseconds(text);
  if (value <= MAX_DURATION) return value;
  const hint = NUMBER.test(text) ? '; a number without a unit counts as seconds' : '';
  return expected(`a duration of at most 24h, such as 30s, 1m30s or 500ms${hint}`);
}

/** Many programs count in milliseconds, and few time-outs are meant to last over five minutes. */
export function looksLikeMilliseconds(text: string): boolean {
  return NUMBER.test(text) && Number(text) > 300;
}

export function positiveDuration(text: string): number {
  return duration(text) || expected('a duration above zero, such as 30s');
}

export function boolean(text: string): boolean {
  if (/^(true|yes|y|on|1)$/i.test(text)) return true;
  return /^(false|no|n|off|0)$/i.test(text) ? false : expected('true or false');
}

export function oneOf<const T extends string>(choices: T[], aliases: Record<string, T> = {}): (text: string) => T {
  return (text) => {
    const word = text.toLowerCase();
    return choices.find((choice) => [word, aliases[word]].includes(choice)) ?? expected(`one of ${choices.join(', ')}`);
  };
}

export function priority(text: string): 'normal' | 'background' {
  const word = text.toLowerCase();
  if (word === 'normal' || word === 'background') return word;
  return expected('normal or background, such as LI_PRIORITY=background for a batch job');
}

export function share(text: string): number {
  const digits = text.replace(/ ?%$/, '');
  const value = NUMBER.test(digits) ? Number(digits) / (digits === text ? 1 : 100) : Number.NaN;
  return value >= 0.05 && value <= 0.95 ? value : expected('a share from 0.05 to 0.95, such as 0.5 or 50%');
}

/** Some programs write every number in JSON with `.0`. More zeros than that could be a thousands separator. */
const WHOLE = /^\d{1,5}(\.0)?$/;

/** One connection is kept for token calls, so requests need a second. */
export function connectionCount(text: string): number {
  const count = WHOLE.test(text) ? Number(text) : 0;
  return count >= 2 ? count : expected('a whole number from 2 to 99999, such as 256');
}

/** Nobody may run the file, and strangers may not write to it. That also catches the 416 which YAML makes of 0640. */
export function fileMode(text: string): number {
  const digits = /^(?:0o?)?([46][046][04])(?:\.0)?$/.exec(text)?.[1];
  return Number.parseInt(digits ?? expected('an octal mode such as 0600 or 0640; in YAML, put it in quotes'), 8);
}

export function statuses(text: string): number[] {
  const entries = list(text).map((entry) => (WHOLE.test(entry) ? Number(entry) : 0));
  const isValid = entries.length > 0 && entries.every((status) => status >= 300 && status <= 599);
  return isValid ? entries : expected('statuses from 300 to 599, such as 401 or 401,403');
}

/** Statuses, ranges such as `502-504`, and `5xx`. Any other status says that the request itself is wrong. */
export function retryStatuses(text: string): number[] {
  if (/^(off|none|false)$/i.test(text)) return [];
  const entries = list(
    text
      .replace(/^\[|;|\]$/g, ' ')
      .replace(/5xx/gi, '500-599')
      .replace(/ ?[-\u2013] ?/g, '-'),
  );
  const refuse = (): never =>
    expected(
      '408 or statuses from 500 to 599, such as 500,502-504; or off. For 401 see LI_RENEW_ON, and for 429 see LI_RATE_LIMIT',
    );
  if (entries.length === 0) refuse();
  return entries.flatMap((entry) => {
    const [, from = '', to = from] = /^(408|5\d\d)(?:\.0|(?<=5\d\d)-(5\d\d))?$/.exec(entry) ?? refuse();
    return from > to
      ? refuse()
      : Array.from({ length: Number(to) - Number(from) + 1 }, (_, step) => Number(from) + step);
  });
}

/** A bare port is on localhost: opening up to the network has to be asked for. */
export function address(text: string): Address {
  const [, host = 'localhost', port] = /^(?:(\[.+\]|[\w.-]*):)?(\d{1,5})$/.exec(text.toLowerCase()) ?? [];
  if (!(Number(port) <= 65_535) || (host.startsWith('[') && !isIPv6(unbracket(host)))) {
    expected('host:port, such as localhost:8642 or [::1]:8642, or :port for all interfaces');
  }
  return { host: unbracket(host), port: Number(port) };
}

export const PERCENT_ENCODE = 'percent-encode them (/ as %2F, ? as %3F, # as %23)';

/** A `/`, `?` or `#` in a password ends the host early, and leaves the `@` behind it. */
export function hasStrayAt(text: string): boolean {
  return /^[^/]*\/\/[^/?#]*[/?#].*@/s.test(text);
}

/** Refuses a URL. The usual cause that cannot be seen from its form is named first. */
export function expectedUrl(text: string, what: string): never {
  if (!hasStrayAt(text)) expected(what);
  throw new Invalid(
    `there is an @ after the host. If it ends a user and password, ${PERCENT_ENCODE}. Expected ${what}`,
  );
}

export function url(text: string, protocols: string[], what: string): URL {
  const parsed = /^\w+:\/\/\S+$/.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (!parsed?.hostname || !protocols.includes(parsed.protocol)) expectedUrl(text, what);
  if (parsed.hash) expectedUrl(text, 'a URL without a fragment (#)');
  try {
    decodeURIComponent(`${parsed.username}:${parsed.password}`);
  } catch {
    expected('a URL whose user and password are percent-encoded (% as %25)');
  }
  return parsed;
}

export function httpUrl(text: string): URL {
  const parsed = url(text, ['http:', 'https:'], 'a URL that starts with https:// or http://');
  return parsed.username || parsed.password ? expected('a URL without a user or password in it') : parsed;
}

export function baseUrl(text: string): URL {
  const parsed = httpUrl(text);
  return parsed.search ? expected('a URL without a query') : parsed;
}

/** Like curl, takes a proxy without a scheme for an HTTP one. */
export function proxyUrl(text: string): string {
  const full = text.includes('://') ? text : `http://${text}`;
  return url(
    full,
    ['http:', 'https:', 'socks4:', 'socks5:', 'socks5h:'],
    'an HTTP proxy, such as http://user:password@proxy.example:3128',
  ).href;
}

export function oneLine(text: string): string {
  if (/[\p{Cc}\u2028\u2029]/u.test(text)) expected('one line of text, without control characters');
  return /[\p{Cf}\uFFFD]/u.test(text) ? expected('text without invisible or undecodable characters') : text;
}

export function headerWord(text: string): string {
  return /^[\x21-\x7e]+$/.test(text) ? text : expected('ASCII letters, digits or punctuation, without spaces');
}

export function requestPath(text: string): string {
  const isPath = /^\/[\x21-\x7e]*$/.test(text) && !text.includes('#');
  return isPath ? text : expected('a percent-encoded path that starts with /, such as /search?q=be%C3%ABindiging');
}

/** Undefined for `off`. */
export function testPath(text: string): string | undefined {
  return /^(off|false|no|none)$/i.test(text) ? undefined : requestPath(text);
}

export function list(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

export function subsites(text: string): [string, ...string[]] {
  const [first, ...others] = list(text);
  const distinct = new Set(list(text.toLowerCase())).size === others.length + 1;
  if (!first || !distinct || !/^[\w.,\s-]+$/.test(text)) expected('distinct subsite codes, such as LI or LI,ACME');
  return [first, ...others];
}

/** Only names are compared, so a scheme or port that comes with one is dropped. */
export function hostNames(text: string): string[] {
  return list(text).map(
    (entry) => hostOf(entry.replace(/^https?:\/\/|\/$/gi, '')) ?? expected('host names, such as app.internal,li-proxy'),
  );
}

export function formFields(text: string): URLSearchParams {
  const fields = new URLSearchParams(text);
  if (!text.split('&').every((field) => /^[^=\s]+=/.test(field))) expected('form fields, such as scope=read&a=b');
  if (fields.has('client_id') || fields.has('client_secret') || fields.has('grant_type')) {
    expected('fields other than client_id, client_secret and grant_type, which the sidecar sets');
  }
  return fields;
}

/** Undefined for `off`. */
export function rates(text: string): Rate[] | undefined {
  if (/^(off|none|false)$/i.test(text)) return undefined;
  if (/^auto$/i.test(text)) return AUTO;
  return text.split(',').map((entry) => {
    if (/^auto$/i.test(entry.trim())) expected('auto alone: it cannot be part of a list');
    const [, count, period = ''] = /^([1-9]\d{0,5}) *(?:\/|per)(.+)$/i.exec(entry.trim()) ?? [];
    const window = toMilliseconds(period.trim().replace(/^(?=[a-z]+$)/i, '1'));
    if (window > MAX_DURATION || /^[\d. ]*(w|wk|weeks?|mo|months?|y|yr|years?)$/i.test(period.trim())) {
      expected('a period of at most 24h. Give the share of one day, such as 300/day');
    }
    if (window > 0) return { count: Number(count), window };
    return expected('requests per period, such as 100/min or 20/10s; a list, such as 30/s,200/min; auto; or off');
  });
}
