import { isObject, parseJson } from '../util/parse-json.ts';
import { timeLeftBy } from '../util/seconds-or-date.ts';

/** A response's fields, under names in lower case without punctuation: `access_token` and `AccessToken` are one. */
export type Fields = Map<string, unknown>;

/** The fields in which frameworks and gateways wrap a response or an error. */
const WRAPPERS = ['data', 'result', 'response', 'token', 'error', 'errors', 'fault'];
const MAX_LIFE = 366 * 86_400_000;
const MIN_LIFE = 1000;

/** Reads JSON or a form, whatever Content-Type says, since that is often wrong. Undefined for anything else. */
export function fieldsOf(text: string): Fields | undefined {
  const trimmed = text.trim();
  const isForm = /^[\w.-]+=[^<>\n]*$/.test(trimmed);
  // A plus in a token is a plus: no token holds a space, and some servers do not escape it.
  const form = isForm && new URLSearchParams(trimmed.replace(/(^|&)\w*token=[^&]*/gi, escapePlus));
  let document = form ? Object.fromEntries(form) : parseJson(trimmed);
  // A handler that returns JSON text to a framework has it encoded a second time.
  if (typeof document === 'string') document = parseJson(document);
  if (!isObject(document)) return undefined;

  const outer = fold(document);
  const wrapped = WRAPPERS.map((name) => [outer.get(name)].flat()[0]).filter(isObject);
  return new Map([...wrapped.flatMap((each) => [...fold(each)]), ...outer]);
}

/** The first of these fields that holds text. */
export function textIn(fields: Fields | undefined, ...names: string[]): string | undefined {
  return names.map((name) => fields?.get(name)).find((value): value is string => typeof value === 'string' && !!value);
}

/** Where two spellings meet, the one of RFC 6749 wins, so it goes last. */
function fold(object: object): Fields {
  const entries = Object.entries(object);
  const standard = entries.filter(([name]) => /^[a-z]+_[a-z]+$|^error$/.test(name));
  return new Map(entries.concat(standard).map(([name, value]) => [name.toLowerCase().replace(/[-_.]/g, ''), value]));
}

function escapePlus(text: string): string {
  return text.replaceAll('+', '%2B');
}

/**
 * How long the token of a response lives. Undefined when the response does not say, and NaN when `expires_in` makes no
 * sense. `now` is the time on the server's own clock, so that skew does not matter.
 */
export function lifetimeOf(fields: Fields, now: number): number | undefined {
  const stated = readTime(fields.get('expiresin'), now);
  if (stated !== undefined) return stated;
  // No standard defines these, so one that makes no sense is passed over.
  return ['expiresat', 'expireson', 'expires'].map((name) => readTime(fields.get(name), now)).find(Boolean);
}

function readTime(value: unknown, now: number): number | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value !== 'string' && typeof value !== 'number') return Number.NaN;
  const number = Number(String(value).replace(/(?<=\d)s$/, ''));
  // Servers write 0, -1 or nothing for a token without a set end.
  if (number === 0 || number === -1) return undefined;
  const lifetime = Number.isNaN(number) ? parseDate(String(value)) - now : timeLeftBy(number, now);
  return lifetime >= MIN_LIFE ? Math.min(lifetime, MAX_LIFE) : Number.NaN;
}

/** A date without a time zone could be hours off. */
function parseDate(text: string): number {
  return /\d:\d\d/.test(text) && /(Z|GMT|UTC|[+-]\d\d:?\d\d)$/.test(text) ? Date.parse(text) : Number.NaN;
}
