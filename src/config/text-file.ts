import { accessSync, closeSync, constants, openSync, readSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { codeOf } from '../util/error-code.ts';
import { LIMITS } from '../util/limits.ts';
import { unicodeOf } from '../util/read-body.ts';
import { Invalid } from './parsers.ts';

const REASONS: Record<string, string> = {
  EISDIR: 'that is a folder, not a file',
  EACCES: 'this user may not read it',
  EMFILE: 'the process is out of file descriptors',
};

export class MissingFile extends Invalid {}

/** Reads in pieces and stops at the limit: a pipe or a device does not tell its size. */
export function readBytes(path: string): Buffer {
  const pieces: Buffer[] = [];
  let total = 0;
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    while (total <= LIMITS.fileBytes) {
      const piece = Buffer.alloc(4096);
      const size = readSync(file, piece);
      if (size === 0) return Buffer.concat(pieces);
      pieces.push(piece.subarray(0, size));
      total += size;
    }
  } catch (error) {
    if (codeOf(error) === 'ENOENT') throw new MissingFile('there is no such file');
    throw new Invalid(REASONS[codeOf(error)] ?? `the file cannot be read (${codeOf(error)})`);
  } finally {
    if (file !== undefined) closeSync(file);
  }
  throw new Invalid('the file is larger than 1 MiB');
}

/**
 * A file's text, however it was saved, with plain line feeds. Which legacy code page a file has cannot be told, so its
 * accents become U+FFFD. They do no harm in a comment, and `refuseUndecoded` keeps them out of values.
 */
export function decode(bytes: Buffer): string {
  const encoding = unicodeOf(bytes);
  const text = encoding
    ? new TextDecoder(encoding).decode(bytes)
    : bytes.toString('latin1').replace(/[\x80-\xff]/g, '\uFFFD');
  if (text.includes('\0') || (encoding?.startsWith('utf-16') && bytes.length % 2 !== 0)) {
    throw new Invalid('the file is not UTF-8 or UTF-16 text; save it as UTF-8');
  }
  // Old Windows tools close a file with Ctrl-Z.
  return text.replace(/^\uFEFF+|\cZ\s*$/g, '').replace(/\r+\n?/g, '\n');
}

export function refuseUndecoded(value: string, line: number): void {
  if (!value.includes('\uFFFD')) return;
  throw new Invalid(
    `line ${line} has an accent or a sign that is not in UTF-8, and that differs between code pages; save the file as UTF-8`,
  );
}

/** The value in a secret file. `content` has one character for each byte. */
export function secretIn(content: string): string {
  const text = decode(Buffer.from(content, 'latin1')).trim();
  if (text === '') throw new Invalid('the file is empty');
  refuseUndecoded(text, 1);
  return text;
}

export function writablePath(path: string): string {
  try {
    accessSync(dirname(path), constants.W_OK);
    if (statSync(path, { throwIfNoEntry: false })?.isFile() !== false) return resolve(path);
  } catch {}
  throw new Invalid('expected the path of a file in a folder that exists and that this user may write to');
}
