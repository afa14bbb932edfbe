import type { IncomingHttpHeaders } from 'node:http';
import { LIMITS } from '../util/limits.ts';
import type { CredentialSettings } from '../util/secret.ts';
import { badResponse, readErrorResponse } from './error-response.ts';
import { type Fields, fieldsOf, lifetimeOf, textIn } from './response-fields.ts';
import { textOf, Unreadable } from './response-text.ts';
import type { TokenFailure } from './token.ts';

/** What the sidecar's own `POST /token` hands out in place of a token. */
export const PLACEHOLDER = 'li-token-proxy-placeholder';

interface TokenResponse {
  status: number;
  headers: IncomingHttpHeaders;
  /** Undefined when it is over the size limit. */
  body: Buffer | undefined;
}

interface Grant {
  accessToken: string;
  lifetime: number | undefined;
}

/** Reads the token endpoint's response. `secrets` are masked wherever the vendor's text repeats them. */
export function readResponse(
  { status, headers, body }: TokenResponse,
  secrets: string[],
  wall: number,
  credentials?: CredentialSettings,
): Grant | TokenFailure {
  const text = textOf(body, headers);
  const fields = text instanceof Unreadable ? undefined : fieldsOf(text);
  // RFC 6749 §5.1 says 200, but many servers answer a POST with 201.
  if (status < 200 || status > 299) return readErrorResponse(status, headers, fields, secrets, credentials);
  if (!fields) return withoutFields(status, text);
  const token = textIn(fields, 'accesstoken', 'token');
  if (!token) return readErrorResponse(status, headers, fields, secrets, credentials);
  return readGrant(status, token, fields, Date.parse(headers.date ?? '') || wall);
}

/** `token_type` is not read: the header says Bearer however the vendor spells it. */
function readGrant(status: number, token: string, fields: Fields, now: number): Grant | TokenFailure {
  const refuse = (what: string): TokenFailure => badResponse(`answered ${status} with ${what}`);
  const accessToken = token.trim().replace(/^bearer +/i, '');
  if (accessToken.length > LIMITS.tokenBytes) return refuse('an access_token of more than 32 KiB');
  if (!/^[\x21-\x7e]+$/.test(accessToken)) return refuse('an access_token whose characters do not fit in a header');
  if (accessToken === PLACEHOLDER) {
    return badResponse(
      'is li-token-proxy itself, not the API: that is a loop',
      'Check LI_UPSTREAM_URL and LI_TOKEN_URL.',
    );
  }
  const lifetime = lifetimeOf(fields, now);
  if (Number.isNaN(lifetime)) return refuse('an expires_in that is not a time of one second or more');
  return { accessToken, lifetime };
}

/** Names the kind of body and never quotes it, since it may hold a token. */
function withoutFields(status: number, text: string | Unreadable): TokenFailure {
  if (text instanceof Unreadable) return badResponse(`answered ${status} with ${text.message}`);
  const refuse = (what: string, advice?: string): TokenFailure =>
    badResponse(`answered ${status} with ${what}, not a JSON object`, advice);
  const start = text.trimStart().slice(0, 1000);
  if (/^</.test(start) && /<(!doctype html|html|head|body|script|title|h1)\b/i.test(start)) {
    return refuse(
      'a web page',
      'A firewall, a login page or a maintenance page may be in the way. If it has never worked, LI_TOKEN_URL or LI_UPSTREAM_URL may name a web site.',
    );
  }
  if (start === '') return refuse('an empty body');
  if (start.startsWith('<')) return refuse('XML');
  return refuse(start.startsWith('{') ? 'text that is cut off or malformed' : 'some other content');
}
