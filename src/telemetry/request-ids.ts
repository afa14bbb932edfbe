import type { IncomingHttpHeaders } from 'node:http';
import { unescape as percentDecode } from 'node:querystring';
import type { Request } from 'express';
import { errorIdIn } from '../token/error-id.ts';
import type { Credentials, Rotating } from '../util/secret.ts';
import type { RequestRecord } from './request-record.ts';

/** W3C Trace Context §3.2: only a version after 00 may have more fields. */
const TRACEPARENT = /^(?!ff|00.{54})[\da-f]{2}-(?!0{32})([\da-f]{32})-(?!0{16})[\da-f]{16}-[\da-f]{2}(-|$)/;
/** UUIDs, counters, and the forms of ASP.NET, AWS and base64. Text, paths, queries and e-mail addresses do not fit. */
const ID = /^(?=.{1,128}$)((Root=)?[{|]?[\w-][\w.:|+-]*(={1,2}|\})?|[\w+][\w+/]{19,}={0,2})$/;
/** Anything shorter may be in an id by chance: as one of its pieces, anywhere in it, or as a part of a secret. */
const SHORTEST = { piece: 4, word: 6, pieceOfSecret: 12 };
const YEAR = /^(19|20)\d\d$/;

export type IdSettings = Credentials & { accessKey: Rotating | undefined };

/** What the app, its traces and the vendor each call one request. */
export interface RequestIds {
  requestId: string | undefined;
  traceId: string | undefined;
  errorId: string | undefined;
}

export function traceIdOf({ trace }: RequestRecord, headers: IncomingHttpHeaders): string | undefined {
  // A request that came without a trace has begun one, if tracing is on.
  return trace?.traceId ?? TRACEPARENT.exec(String(headers.traceparent))?.[1];
}

/** The ids come from outside, so one is dropped unless it looks like an id and repeats nothing that is confidential. */
export function idsOf(record: RequestRecord, req: Request, settings: IdSettings): RequestIds {
  const { attempt, errorBody } = record;
  const { clientId, clientSecret, accessKey } = settings;
  const secrets = [clientId.current, clientSecret.current, accessKey?.current, attempt?.token?.value];
  const checked = (id: unknown): string | undefined => {
    if (typeof id !== 'string' || !ID.test(id)) return undefined;
    const folded = fold(id);
    const isSecret = secrets.some((secret) => secret && overlaps(folded, fold(secret.reveal())));
    return isSecret || repeatsUrl(id, req.originalUrl, record.route) ? undefined : id;
  };
  const errorId = errorBody && errorIdIn(Buffer.concat(errorBody), attempt?.response?.headers ?? {});
  return {
    requestId: checked(req.headers['x-request-id']),
    traceId: traceIdOf(record, req.headers),
    errorId: checked(errorId),
  };
}

/** Without case, accents and punctuation, which an echo may have changed. */
function fold(text: string): string {
  return text
    .normalize('NFD')
    .toLowerCase()
    .replace(/[^a-z\d]/g, '');
}

function overlaps(id: string, secret: string): boolean {
  if (secret.length < SHORTEST.piece) return id === secret;
  if (id.includes(secret)) return true;
  const size = SHORTEST.pieceOfSecret;
  return Array.from({ length: id.length - size + 1 }, (_, at) => id.slice(at, at + size)).some((piece) =>
    secret.includes(piece),
  );
}

/** Whether the id holds a value of the query, a word of one, or a part of the path that the route does not name. */
function repeatsUrl(id: string, url: string, route: string): boolean {
  const [path = '', ...query] = url.split('?');
  const segments = path.split('/').filter((segment) => !route.includes(segment.toLowerCase()));
  const values = [...segments.map((segment) => percentDecode(segment)), ...query.join('?').split('&').map(valueIn)];
  const [folded, pieces] = [fold(id), id.split(/[\W_]/).map(fold)];
  const isPiece = (word: string): boolean => word.length >= SHORTEST.piece && !YEAR.test(word) && pieces.includes(word);
  return values
    .flatMap((value) => [value, ...value.split(/[^\p{L}\p{N}]+/u)])
    .map(fold)
    .some((word) => word === folded || isPiece(word) || (word.length >= SHORTEST.word && folded.includes(word)));
}

function valueIn(parameter: string): string {
  return percentDecode(parameter.slice(parameter.indexOf('=') + 1).replaceAll('+', ' '));
}
