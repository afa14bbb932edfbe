import type { IncomingHttpHeaders } from 'node:http';
import type { ResponseOutcome } from '../retry/outcome.ts';
import { secretsOf } from '../token/error-id.ts';
import { quote } from '../util/quote.ts';
import type { Credentials } from '../util/secret.ts';

const BUCKET = 100;
const [SECOND, MINUTE] = [1000, 60_000];
/** A 429 begins a new episode after this long without one, if a call has been served meanwhile. */
const EPISODE_GAP = 5000;
const MAX_HEADERS = 8;
/** These headers describe the limit. Others, such as X-RateLimit-Resource, may repeat the request's URL. */
const ABOUT_THE_LIMIT = /^(x-)?rate-?limit(-(limit|remaining|reset|policy)\b|$)/;

export interface Episode {
  /** When the first call that got 429 was sent, and when the last 429 came. */
  startedAt: number;
  lastAt: number;
  /** The calls that were served in the second, and in the minute, before it began. */
  inSecond: number;
  inMinute: number;
  /** What the API announces of its limit. Units differ between vendors, so this is shown and not acted on. */
  announced: Record<string, string>;
}

/** Measures the quota for a user who has no number: how many calls the API served before it began to answer 429. */
export class ObservedQuota {
  latest: Episode | undefined;

  readonly #credentials: Credentials;
  /** A ring of the last minute's served calls, by when they were sent. */
  readonly #buckets = Array.from({ length: MINUTE / BUCKET }, () => ({ index: -1, served: 0 }));
  #servedAt = Number.NEGATIVE_INFINITY;
  /** Some APIs announce their limit only on a success. */
  #lastServedHeaders: IncomingHttpHeaders = {};

  constructor(credentials: Credentials) {
    this.#credentials = credentials;
  }

  note(outcome: ResponseOutcome, headers: IncomingHttpHeaders): void {
    if (outcome.status === 429) this.#throttled(outcome, headers);
    else if (outcome.status < 500) this.#served(outcome, headers);
  }

  /** A replica that has had no 429 has a share in the quota too. */
  servedInMinuteBefore(time: number): number {
    return this.#servedSince(time - MINUTE);
  }

  #servedSince(time: number): number {
    return this.#buckets.reduce((sum, { index, served }) => (index * BUCKET > time ? sum + served : sum), 0);
  }

  #served({ sentAt }: ResponseOutcome, headers: IncomingHttpHeaders): void {
    const index = Math.floor(sentAt / BUCKET);
    const bucket = this.#buckets[index % this.#buckets.length] as { index: number; served: number };
    if (bucket.index < index) Object.assign(bucket, { index, served: 0 });
    if (bucket.index === index) bucket.served++;
    this.#servedAt = Math.max(this.#servedAt, sentAt);
    this.#lastServedHeaders = headers;
    // A 429 comes sooner than the responses to the calls that were sent with it.
    const { latest } = this;
    if (!latest || sentAt > latest.startedAt + BUCKET) return;
    if (sentAt > latest.startedAt - SECOND) latest.inSecond++;
    if (sentAt > latest.startedAt - MINUTE) latest.inMinute++;
  }

  #throttled({ sentAt, respondedAt, token }: ResponseOutcome, headers: IncomingHttpHeaders): void {
    const { latest } = this;
    if (latest && (respondedAt - latest.lastAt < EPISODE_GAP || this.#servedAt < latest.lastAt)) {
      latest.lastAt = respondedAt;
      return;
    }
    const secrets = secretsOf({ settings: this.#credentials, token });
    const announced = limitHeaders({ ...this.#lastServedHeaders, ...headers }, secrets);
    this.latest = {
      startedAt: sentAt,
      lastAt: respondedAt,
      inSecond: this.#servedSince(sentAt - SECOND),
      inMinute: this.servedInMinuteBefore(sentAt),
      announced,
    };
  }
}

/** The headers in which an API may announce its limit. A partition key may stand for the account, and is left out. */
export function limitHeaders(headers: IncomingHttpHeaders, secrets: string[]): Record<string, string> {
  const named = Object.entries(headers).filter(([name]) => /^(x-)?rate-?limit(-[a-z-]{1,32})?$/.test(name));
  return Object.fromEntries(
    named.slice(0, MAX_HEADERS).map(([name, value]) => {
      const text = String(value).replace(/;\s*pk=:[^:]*:/g, '');
      const isSafe = ABOUT_THE_LIMIT.test(name) || /^[\d.]+[a-z]{0,3}$/.test(text);
      return [name, isSafe ? quote(text, secrets) : '[redacted]'];
    }),
  );
}
