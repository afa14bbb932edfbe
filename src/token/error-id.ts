import type { IncomingHttpHeaders } from 'node:http';
import { escape as percentEncode } from 'node:querystring';
import type { Credentials } from '../util/secret.ts';
import { errorIdField, quoteErrorId } from './error-response.ts';
import { type Fields, fieldsOf } from './response-fields.ts';
import { textOf } from './response-text.ts';
import type { Token } from './token.ts';

/** What a call carried, and what its response must therefore not be quoted with. */
interface Sent {
  settings: Credentials;
  token?: Token;
  path?: string;
}

/** The fields of an error response of the API's. Of XML, and of JSON that was cut off, only the id and the message are found. */
export function errorFieldsOf(body: Buffer | undefined, headers: IncomingHttpHeaders): Fields | undefined {
  const text = textOf(body, headers);
  if (typeof text !== 'string') return undefined;
  // The API also speaks XML, and a fault may come before it has looked at Accept.
  const find = (name: string): [string, string | undefined] => {
    const inJson = new RegExp(`"${name}"\\s*:\\s*"([^"\\\\]*)"`, 'i');
    return [name, elementIn(text, name) ?? inJson.exec(text)?.[1]];
  };
  return fieldsOf(text) ?? new Map(['errorid', 'message'].map(find));
}

/** The text of the first XML or HTML element of that name, in any namespace. */
export function elementIn(markup: string, name: string): string | undefined {
  return new RegExp(`<(?:\\w+:)?${name}(?:\\s[^<>]*)?>([^<]*)</`, 'i').exec(markup)?.[1]?.trim();
}

/** As the vendor wrote it, and so not yet fit to be shown. */
export function errorIdIn(body: Buffer, headers: IncomingHttpHeaders): string | undefined {
  return errorIdField(errorFieldsOf(body, headers));
}

/** `ErrorId …` from the body of a test call that failed, or nothing. */
export function errorIdOf(body: Buffer | undefined, headers: IncomingHttpHeaders, sent: Sent): string {
  return quoteErrorId(errorFieldsOf(body, headers), secretsOf(sent));
}

/** Every form in which the vendor could repeat the credentials, the token or the query. */
export function secretsOf({ settings, token, path = '' }: Sent): string[] {
  const held = [token?.value, settings.clientId.current, settings.clientSecret.current].flatMap(
    (each) => each?.reveal() ?? [],
  );
  // A vendor may cut the query at a second question mark.
  const queryParts = path.split('?').slice(1).filter(Boolean);
  return [...held, ...queryParts].flatMap((each) => [each, percentEncode(each), formEncode(each)]);
}

function formEncode(text: string): string {
  return new URLSearchParams({ '': text }).toString().slice(1);
}
