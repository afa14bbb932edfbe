import type { IncomingHttpHeaders } from 'node:http';
import { limitHeaders } from '../telemetry/observed-quota.ts';
import { elementIn, errorFieldsOf } from '../token/error-id.ts';
import { messageIn } from '../token/error-response.ts';
import { textOf } from '../token/response-text.ts';
import { isObject, parseJson } from '../util/parse-json.ts';
import { quote, quoteUrl } from '../util/quote.ts';
import type { StepResult } from './check-report.ts';

/** These tell who answered, and let the vendor find the call. Any other header may hold a session. */
const TELLING_HEADERS = [
  ...['server', 'via', 'content-type', 'retry-after', 'cf-mitigated', 'cf-ray', 'x-azure-ref', 'x-amz-cf-id'],
  ...['request-id', 'x-request-id', 'x-correlation-id', 'x-ms-request-id', 'x-amzn-requestid', 'apim-request-id'],
];

/** What the vendor said in a response that was not what `check` hoped for. */
export function quoteResponse(
  headers: IncomingHttpHeaders,
  body: Buffer | undefined,
  secrets: string[],
): Pick<StepResult, 'message' | 'location' | 'headers'> {
  const telling = TELLING_HEADERS.flatMap((name) =>
    headers[name] ? [[name, quote(`${headers[name]}`, secrets)]] : [],
  );
  return {
    // The body of a redirect repeats its target, query and all.
    message: (body && !headers.location && quoteMessage(body, headers, secrets)) || undefined,
    location: headers.location && quoteUrl(headers.location, secrets),
    headers: { ...Object.fromEntries(telling), ...limitHeaders(headers, secrets) },
  };
}

/** From JSON or XML, a bare string in either, the title of a web page, or plain text. */
function quoteMessage(body: Buffer, headers: IncomingHttpHeaders, secrets: string[]): string {
  const fields = errorFieldsOf(body, headers);
  const message = quote([messageIn(fields, secrets), ...listedErrors(fields?.get('errors'))].join(' '), secrets);
  const text = textOf(body, headers);
  if (message || typeof text !== 'string') return message;
  if (/^\s*</.test(text)) return quote(elementIn(text, 'title') ?? elementIn(text, 'string') ?? '', secrets);
  const value = parseJson(text) ?? text;
  return typeof value === 'string' && !/^\s*[{[]/.test(value) ? quote(value, secrets) : '';
}

/** A list of messages, or one for each parameter, as ASP.NET gives them. */
function listedErrors(errors: unknown): string[] {
  const lists = isObject(errors) ? Object.values(errors) : [errors];
  return lists
    .filter(Array.isArray)
    .flat()
    .filter((each) => typeof each === 'string');
}
