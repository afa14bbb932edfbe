import type { IncomingHttpHeaders } from 'node:http';
import { quote, quoteUrl } from '../util/quote.ts';
import type { CredentialSettings } from '../util/secret.ts';
import { type Fields, textIn } from './response-fields.ts';
import { TokenFailure } from './token.ts';

/** OAuth errors that speak of the server, not of the credentials. */
const TRANSIENT = /^(temporarily_unavailable|server_error|slow_down)$/i;
/** RFC 6749 §5.2, RFC 8707 §2 and their dialects. These say "no" to the client whichever status they come with. */
const ABOUT_FORM = /^(invalid_(scope|request|target)|unsupported_grant_type)$/i;
const ABOUT_CLIENT = /^(invalid_(client|grant)|unauthorized_client|access_denied)|_(credentials|secret)$/i;

export function badResponse(
  cause: string,
  advice = 'The server, or a gateway on the way, is at fault. If it lasts, tell Legal Intelligence.',
): TokenFailure {
  return new TokenFailure({ step: 'answer', cause: `The token endpoint ${cause}.`, advice });
}

/** Says why a response brings no token, and whose move it is. */
export function readErrorResponse(
  status: number,
  headers: IncomingHttpHeaders,
  fields: Fields | undefined,
  ownSecrets: string[],
  credentials: CredentialSettings = { names: 'the client id, the secret and the subsite', isFile: false },
): TokenFailure {
  const secrets = [...ownSecrets, ...tokensIn(fields)];
  const challenge = headers['www-authenticate'] ?? '';
  const stated = textIn(fields, 'errorcode', 'error');
  const errors = [stated, textIn(fields, 'error'), textIn(fields, 'code'), /\berror="?(\w+)/.exec(challenge)?.[1]];
  const says = (pattern: RegExp): boolean => errors.some((error) => pattern.test(error ?? ''));
  const said = remarks(fields, secrets);
  const response = said ? `${status} (${said})` : `${status}`;

  if (status >= 500 || status === 408 || status === 429 || says(TRANSIENT)) {
    return badResponse(`answered ${response}`, outageAdvice(status, fields));
  }
  if (status >= 300 && status < 400) {
    const place = quoteUrl(headers.location ?? '', secrets);
    return badResponse(
      `answered ${status}, a redirect${place && ` to ${place}`}, which is never followed`,
      'If the endpoint has moved, set LI_TOKEN_URL to its new address. Otherwise a login or maintenance page is in the way.',
    );
  }
  // A route of the API asks for a token, which a token endpoint has no reason to do.
  const wantsToken = status === 401 && !stated && /^bearer\b/i.test(challenge);
  // Any response that may count as a failed login is a rejection, and is retried slowly: the account could be locked.
  if (says(ABOUT_CLIENT) || says(ABOUT_FORM) || (status === 400 && stated) || (status === 401 && !wantsToken)) {
    const { names, isFile } = credentials;
    const orBasic = /^basic\b/i.test(challenge) ? ', and whether LI_CLIENT_AUTH should be basic' : '';
    const advice = says(ABOUT_FORM)
      ? 'Check LI_TOKEN_PARAMS and LI_CLIENT_AUTH.'
      : `Check ${names}${orBasic}.${isFile ? ' A corrected file needs no restart.' : ''}`;
    const cause = `The vendor rejected the credentials with ${response}.`;
    return new TokenFailure({ step: 'credentials', cause, advice });
  }
  if (status < 300) return badResponse(`answered ${response} without a usable access_token`);
  return badResponse(`answered ${response}${wantsToken ? ' and asks for a token itself' : ''}`, adviceFor(status));
}

function outageAdvice(status: number, fields: Fields | undefined): string {
  if (status === 511) return 'The network asks for a login before it lets calls through. Ask whoever runs it.';
  if (status === 429) return 'The vendor limits logins. Replicas that share a token through LI_REDIS_URL make fewer.';
  return `The fault is the vendor's. If it lasts, tell Legal Intelligence${errorIdField(fields) ? ' the ErrorId' : ''}.`;
}

function adviceFor(status: number): string {
  if ([401, 404, 405, 410].includes(status)) {
    return 'No token endpoint seems to be at that address. Check LI_UPSTREAM_URL and LI_TOKEN_URL.';
  }
  if (status === 403 || status === 451) {
    return "A firewall or gateway may be blocking the call. Ask whether this machine's outgoing address is allowed.";
  }
  if (status === 407) return 'A proxy on the way asks for a login. Give it in HTTPS_PROXY.';
  if (status === 402 || status === 423) return 'The account may be suspended or locked. Ask Legal Intelligence.';
  if (status === 426)
    return 'The server asks for another protocol. Check that LI_UPSTREAM_URL and LI_TOKEN_URL use https.';
  return 'The server does not take the call in this form. Check LI_CLIENT_AUTH, LI_TOKEN_PARAMS and LI_SUBSITE.';
}

function remarks(fields: Fields | undefined, secrets: string[]): string {
  return [messageIn(fields, secrets).replace(/\.$/, ''), quoteErrorId(fields, secrets)].filter(Boolean).join('; ');
}

/** From the fields of RFC 6749 §5.2, of the vendor's server faults, of RFC 9457, and of the common gateways. */
export function messageIn(fields: Fields | undefined, secrets: string[]): string {
  const names = ['errorcode', 'error', 'errordescription', 'code', 'message'];
  const others = textIn(fields, 'errormessage', 'errorsummary', 'faultstring', 'msg', 'detail', 'title');
  const words = [...new Set([...names.map((name) => textIn(fields, name)), others])].filter(Boolean).join(': ');
  return quote(words, [...secrets, ...tokensIn(fields)]);
}

/** `ErrorId …`, by which the vendor can find a failure, or nothing. It is the vendor's text like any other. */
export function quoteErrorId(fields: Fields | undefined, secrets: string[]): string {
  const id = quote(errorIdField(fields) ?? '', [...secrets, ...tokensIn(fields)]);
  return id && `ErrorId ${id}`;
}

export function errorIdField(fields: Fields | undefined): string | undefined {
  const id = fields?.get('errorid');
  // A larger number has lost digits in the parser, and would be another failure's id.
  return Number.isSafeInteger(id) ? String(id) : textIn(fields, 'errorid');
}

function tokensIn(fields: Fields | undefined): string[] {
  return ['accesstoken', 'refreshtoken', 'idtoken', 'token'].flatMap((name) => textIn(fields, name) ?? []);
}
