import { closeSync, openSync, readFileSync } from 'node:fs';
import { devNull } from 'node:os';
import { codeOf } from '../util/error-code.ts';
import type { Logger } from '../util/logger.ts';

const POLL_INTERVAL = 250;
const REPEAT_AFTER = 60_000;
/** For Node itself, the ports, Redis, look-ups and the files that are followed. */
const SET_ASIDE = 40;
const ADMIN_CONNECTIONS = 1024;

/** Node raises the soft limit to the hard one as it starts, so only the hard one matters. */
export const RAISE_LIMIT =
  "Raise the hard limit on open files: ulimit -n, docker run --ulimit nofile, or LimitNOFILE in systemd and in the node's container runtime.";

/** Undefined on systems other than Linux. */
export function readFileLimit(): number | undefined {
  try {
    return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1]) || undefined;
  } catch {
    return undefined;
  }
}

/** Divides the descriptors beforehand, so that no app can take those of the API, Redis, the probes or another account. */
export function divideDescriptors(limit: number, accounts: number): { admin: number; eachAccount: number } {
  const admin = Math.min(Math.ceil(limit / 16), ADMIN_CONNECTIONS);
  return { admin, eachAccount: Math.floor((limit - SET_ASIDE - admin) / accounts) };
}

/**
 * Logs when no descriptor is left all the same, because of the machine or a preloaded script. Node does not tell: libuv
 * answers EMFILE on accept() by closing the waiting connections in silence. So this tries to open one, on a timer.
 */
export function watchFileDescriptors(log: Logger, limit: number | undefined): void {
  const advices: Record<string, string> = {
    EMFILE: RAISE_LIMIT,
    ENFILE: 'The whole machine has run out. Raise the sysctl fs.file-max.',
  };
  let loggedAt = Number.NEGATIVE_INFINITY;

  const probe = (): void => {
    if (performance.now() - loggedAt < REPEAT_AFTER) return;
    try {
      closeSync(openSync(devNull, 'r'));
    } catch (error) {
      const code = codeOf(error);
      const advice = advices[code];
      if (!advice) return;
      loggedAt = performance.now();
      log.error({ code, limit, advice }, 'out of file descriptors: new connections fail');
    }
  };
  setInterval(probe, POLL_INTERVAL).unref();
}
