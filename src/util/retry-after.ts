import type { IncomingHttpHeaders } from 'node:http';
import { LIMITS } from './limits.ts';
import { timeLeftBy } from './seconds-or-date.ts';

/** The wait that a response asks for, in seconds or as a date (RFC 9110 §10.2.3), or as a Unix time. */
export function retryAfterOf(headers: IncomingHttpHeaders, wall: number): number | undefined {
  const value = headers['retry-after'] ?? '';
  // A date is measured against the sender's own clock, so skew does not matter.
  const now = parseDate(headers.date) || wall;
  const wait = /^\d+(\.\d+)?$/.test(value) ? timeLeftBy(Number(value), now) : parseDate(value) - now;
  return Number.isNaN(wait) ? undefined : Math.min(Math.max(wait, 0), LIMITS.retryAfter);
}

/** All three HTTP date formats open with a day's name and are in GMT, though asctime does not say so. */
function parseDate(text = ''): number {
  return /^[a-z]{3}/i.test(text) ? Date.parse(text.endsWith('GMT') ? text : `${text} GMT`) : Number.NaN;
}
