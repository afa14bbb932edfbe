import type { IncomingHttpHeaders } from 'node:http';
import { escape as percentEncode } from 'node:querystring';
import type { Credentials } from '../util/secret.ts';
import { quoteErrorId } from './error-response.ts';
import { fieldsOf } from './response-fields.ts';
import { textOf } from './response-text.ts';
import type { Token } from './token.ts';

/** What a call carried, and what its response must therefore not be quoted with. */
interface Sent {
  settings: Credentials;
  token: Token;
  path: string;
}

/** `ErrorId …` from the body of an API call that failed, or nothing. Nothing else of a body is ever shown. */
export function errorIdOf(body: Buffer | undefined, headers: IncomingHttpHeaders, sent: Sent): string {
  const { settings, token, path } = sent;
  const text = textOf(body, headers);
  if (typeof text !== 'string') return '';
  const held = [token.value, settings.clientId.current, settings.clientSecret.current].map((each) => each.reveal());
  const query = /\?(.+)/.exec(path)?.slice(1) ?? [];
  // The API also speaks XML, and a fault may come before it has looked at Accept.
  const fields = fieldsOf(text) ?? new Map([['errorid', /<ErrorId>([^<]*)<\//i.exec(text)?.[1]]]);
  const secrets = [...held, ...query].flatMap((each) => [each, percentEncode(each), formEncode(each)]);
  return quoteErrorId(fields, secrets);
}

function formEncode(text: string): string {
  return new URLSearchParams({ '': text }).toString().slice(1);
}
