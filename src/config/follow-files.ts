import { statSync } from 'node:fs';
import type { Logger } from 'pino';
import type { Cancel, Clock } from '../util/clock.ts';
import { codeOf } from '../util/error-code.ts';
import { type Rotating, Secret } from '../util/secret.ts';
import { faultInPair } from '../util/tls-context.ts';
import { Invalid } from './parsers.ts';
import { readBytes } from './text-file.ts';

const POLL_INTERVAL = 1000;

/** A file that is read again while the sidecar runs. */
export interface FollowedFile<T = unknown> {
  /** The setting as the user wrote it. */
  label: string;
  /** The setting's variable, wherever it was given. */
  setting: string;
  /** Set when one account names the file for itself. */
  account?: string;
  kind: 'secret' | 'CA' | 'certificate' | 'key';
  target: Rotating<T>;
  /** Throws `Invalid` when the file holds no usable value. */
  read(): T;
  /** What is odd about a usable value. */
  warnings?(value: T): string[];
  /** Why the last poll found no usable value. */
  fault?: string;
  /** Why a certificate and a key, each usable by itself, cannot be used together. */
  pairFault?: string;
}

export interface FileState {
  readonly setting: string;
  readonly account: string | undefined;
  /** Undefined while the file is usable. It never quotes the file. */
  readonly cause: string | undefined;
}

/** How each file stood at its last poll. This reads nothing, so a scrape or a probe may call it. */
export function statesOf(files: readonly FollowedFile[]): FileState[] {
  return files.map(({ setting, account, fault, pairFault }) => ({ setting, account, cause: fault ?? pairFault }));
}

/** Reads a file for the first time, or throws `Invalid`. `parse` gets its content, one character for each byte. */
export function openFollowed<T>(
  path: string,
  label: string,
  kind: FollowedFile['kind'],
  parse: (content: string) => T,
): FollowedFile<T> {
  let content = readBytes(path).toString('latin1');
  let value = parse(content);
  let failure: unknown;
  // A pipe, as from `<(…)` in a shell, can be read only once: a second read would block.
  const isRereadable = statSync(path).isFile();

  const read = (): T => {
    const fresh = isRereadable ? readBytes(path).toString('latin1') : content;
    // The file is read every second, and parsing a large bundle that often would hold up requests.
    if (fresh !== content) {
      content = fresh;
      failure = undefined;
      try {
        value = parse(content);
      } catch (error) {
        failure = error;
      }
    }
    if (failure) throw failure;
    return value;
  };
  return { label, setting: label, kind, target: { current: value }, read };
}

/**
 * Polls the content. The kubelet swaps a symlink above the file, which a watch on the file does not survive.
 * Files that change together are reported together, so that a new id is not tried with the old secret.
 */
export function followFiles(
  files: FollowedFile[],
  clock: Clock,
  log: Logger,
  onChange?: (files: FollowedFile[]) => void,
): Cancel {
  const refresh = (file: FollowedFile): boolean => {
    const { label: setting, kind } = file;
    try {
      const fresh = file.read();
      file.fault = undefined;
      if (textOf(fresh) === textOf(file.target.current)) return false;
      file.target.current = fresh;
      log.info({ setting }, `${kind} file changed`);
      for (const warning of file.warnings?.(fresh) ?? []) log.warn(warning);
      return true;
    } catch (error) {
      // Another error's message might quote the file.
      const reason = error instanceof Invalid ? error.message : `the file cannot be read (${codeOf(error)})`;
      // Each reason is logged once, not at every poll.
      if (file.fault !== reason) log.warn({ setting, reason }, `${kind} file is unusable: keeping its last value`);
      file.fault = reason;
      return false;
    }
  };

  let cancel: Cancel | undefined;
  const poll = (): void => {
    const changed = files.filter(refresh);
    if (changed.length > 0) {
      checkPair(files);
      onChange?.(changed);
    }
    cancel = clock.after(POLL_INTERVAL, poll);
  };
  checkPair(files);
  if (files.length > 0) cancel = clock.after(POLL_INTERVAL, poll);
  return () => cancel?.();
}

/** Files that are followed together hold at most one client certificate and one key. Either may be the wrong one. */
function checkPair(files: FollowedFile[]): void {
  const cert = files.find((file): file is FollowedFile<string[]> => file.kind === 'certificate');
  const key = files.find((file): file is FollowedFile<Secret> => file.kind === 'key');
  if (!cert || !key) return;
  const fault = faultInPair(cert.target.current, key.target.current);
  for (const file of [cert, key])
    file.pairFault = fault && `${cert.setting} and ${key.setting} are not a pair: ${fault}`;
}

function textOf(value: unknown): string {
  return value instanceof Secret ? value.reveal() : String(value);
}
