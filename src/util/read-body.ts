import { isUtf8 } from 'node:buffer';
import type { Readable } from 'node:stream';

/** A whole stream; undefined as soon as it passes `limit` bytes. The caller disposes of the rest. */
export async function readBody(stream: Readable, limit: number): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > limit) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Like `readBody`, but decoded as UTF-8. */
export async function readText(stream: Readable, limit: number): Promise<string | undefined> {
  return (await readBody(stream, limit))?.toString();
}

/** The encoding that the bytes of a text show by themselves. Its first character is taken to be ASCII or a byte-order mark. */
export function unicodeOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' | undefined {
  const mark = bytes.toString('hex', 0, 2);
  if (mark === 'feff' || bytes[0] === 0) return 'utf-16be';
  if (mark === 'fffe' || bytes[1] === 0) return 'utf-16le';
  return isUtf8(bytes) || bytes.toString('hex', 0, 3) === 'efbbbf' ? 'utf-8' : undefined;
}
