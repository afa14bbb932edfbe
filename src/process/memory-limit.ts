import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';

/** Reading takes some tens of microseconds, and little can change in this time. */
const FRESH_FOR = 10;

/** The memory limit of the process's cgroup, and what counts toward it, in bytes. */
export interface MemoryGauge {
  limit: number;
  /** `buffers` are the kernel's, for the sockets. They outlive a request for as long as its app leaves them unread. */
  read(): { process: number; buffers: number };
}

/** Undefined without a limit. */
export function memoryGauge(): MemoryGauge | undefined {
  const limit = process.constrainedMemory();
  if (!limit || limit >= totalmem()) return undefined;
  const statPath = `/sys/fs/cgroup${/^0::(.*)/m.exec(textOf('/proc/self/cgroup'))?.[1]}/memory.stat`;
  let last = { at: Number.NEGATIVE_INFINITY, process: 0, buffers: 0 };
  const read = (): typeof last => {
    const at = performance.now();
    if (at - last.at < FRESH_FOR) return last;
    // Only cgroup v2 has this file, and only there do the buffers count. Pages of Node's own program can be dropped.
    const text = textOf('/proc/self/status') + textOf(statPath);
    const number = (line: RegExp): number => Number(line.exec(text)?.[1] ?? 0);
    const own = 1024 * number(/^RssAnon:\s+(\d+)/m) + number(/^slab_unreclaimable (\d+)/m);
    last = { at, process: own, buffers: number(/^sock (\d+)/m) };
    return last;
  };
  return { limit, read };
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
