import { isUtf8 } from 'node:buffer';
import type { IncomingHttpHeaders } from 'node:http';
import zlib from 'node:zlib';
import { codeOf } from '../util/error-code.ts';
import { LIMITS } from '../util/limits.ts';
import { unicodeOf } from '../util/read-body.ts';

/** Why a body gives no text. The message completes the sentence "The token endpoint answered 200 with …". */
export class Unreadable extends Error {}

type Unpacker = (bytes: Buffer, options: { maxOutputLength: number }) => Buffer;

/** A server and a gateway may each compress once. The bound keeps a long list of codings from costing time. */
const MAX_LAYERS = 3;

/** The text of a token response, however it was compressed and encoded. `body` is undefined when it was too large. */
export function textOf(body: Buffer | undefined, headers: IncomingHttpHeaders): string | Unreadable {
  if (!body) return new Unreadable('more than 1 MiB');
  const codings = (headers['content-encoding']?.toLowerCase().match(/[\w-]+/g) ?? []).filter(
    (coding) => coding !== 'identity',
  );
  let bytes = body;
  for (let layer = 0; layer < MAX_LAYERS; layer++) {
    const declared = codings.pop();
    // Gateways drop the header and keep the compression, and also the other way round, so the bytes have the last word.
    const coding = bytes[0] === 0x1f && bytes[1] === 0x8b ? 'gzip' : declared;
    if (!coding) break;
    const unpacked = unpack(bytes, coding);
    if (!(unpacked instanceof Unreadable)) bytes = unpacked;
    else if (isUtf8(bytes) && !/[^\P{Cc}\s]/u.test(bytes.toString())) break;
    else return unpacked;
  }
  return decode(bytes, headers['content-type']);
}

function unpack(bytes: Buffer, coding: string): Buffer | Unreadable {
  const unpackers = new Map<string, Unpacker | undefined>([
    ['gzip', zlib.gunzipSync],
    // Some servers leave out the zlib header that "deflate" calls for (RFC 9110 §8.4.1.2).
    ['deflate', (bytes[0] ?? 0) % 16 === 8 ? zlib.inflateSync : zlib.inflateRawSync],
    ['br', zlib.brotliDecompressSync],
    // Node has this from 22.15 on.
    ['zstd', (zlib as { zstdDecompressSync?: Unpacker }).zstdDecompressSync],
  ]);
  const name = coding.replace(/^x-/, '');
  const unpacker = unpackers.get(name);
  if (!unpacker) {
    const what = unpackers.has(name) ? `${name}, which needs Node 22.15 or later` : 'an unknown Content-Encoding';
    return new Unreadable(`a body compressed with ${what}`);
  }
  try {
    return unpacker(bytes, { maxOutputLength: LIMITS.tokenResponseBytes });
  } catch (error) {
    const isTooLarge = codeOf(error) === 'ERR_BUFFER_TOO_LARGE';
    return new Unreadable(isTooLarge ? 'more than 1 MiB once unpacked' : `damaged ${name} data`);
  }
}

/** A declared charset is often a server's default and untrue, so it counts only where the bytes do not tell. */
function decode(bytes: Buffer, contentType = ''): string {
  const declared = /charset="?([\w-]+)/i.exec(contentType)?.[1]?.replace(/^utf.*/i, '');
  try {
    return new TextDecoder(unicodeOf(bytes) ?? (declared || 'latin1')).decode(bytes);
  } catch {
    // Node does not know the charset. Tokens and field names are ASCII, so only remarks can suffer.
    return bytes.toString('latin1');
  }
}
