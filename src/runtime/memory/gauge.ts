import { existsSync, readFileSync } from 'node:fs';
import { totalmem } from 'node:os';

/** The hard memory limit that the process runs under, and what counts toward it, in bytes. */
export interface MemoryGauge {
  /** Infinite without one. It can be changed in place, so each use reads it anew, from several files. */
  readonly limit: number;
  /** `buffers` are the kernel's, for the sockets. They outlive a request for as long as its app leaves them unread. */
  read(): { process: number; buffers: number };
}

/** A test gives its own `root` of the file system. */
export function memoryGauge(root = ''): MemoryGauge {
  const memberships = textOf(`${root}/proc/self/cgroup`);
  const v1 = withParents(`${root}/sys/fs/cgroup/memory`, /^\d+:(?:\w+,)*memory(?:,\w+)*:(.*)/m.exec(memberships)?.[1]);
  const v2 = withParents(`${root}/sys/fs/cgroup`, /^0::(.*)/m.exec(memberships)?.[1]);

  // Only cgroup v2 counts the buffers. Pages of Node's own program can be dropped, so they are left out.
  const statPath = v2.map((folder) => `${folder}/memory.stat`).find(textOf);
  const read: MemoryGauge['read'] = () => {
    const stat = statPath ? textOf(statPath) : '';
    const own = 1024 * numberIn(textOf(`${root}/proc/self/status`), /^RssAnon:\s+(\d+)/m);
    return { process: own + numberIn(stat, /^slab_unreclaimable (\d+)/m), buffers: numberIn(stat, /^sock (\d+)/m) };
  };
  return {
    get limit() {
      return hardLimit(v1, v2);
    },
    read,
  };
}

/** `v1` and `v2` are the process's cgroup and its parents, in each version. */
function hardLimit(v1: string[], v2: string[]): number {
  // The nearest of v1 has the limits of all parents in it, also of those that a container cannot see.
  const nearest = v1.filter((folder) => existsSync(`${folder}/memory.stat`)).slice(0, 1);
  const hard = [
    ...valuesOf(nearest, 'memory.stat', /^hierarchical_memory_limit (\d+)/m),
    ...valuesOf(v2, 'memory.max'),
  ];
  const soft = [...valuesOf(v1, 'memory.soft_limit_in_bytes'), ...valuesOf(v2, 'memory.high')];
  // Node also finds a limit that is kept elsewhere. But it gives a soft one as if it were hard, and nothing is killed for that.
  const fromNode = process.constrainedMemory();
  const limit = Math.min(...hard, fromNode > 0 && !soft.includes(fromNode) ? fromNode : totalmem());
  return limit < totalmem() ? limit : Number.POSITIVE_INFINITY;
}

function valuesOf(folders: string[], file: string, line = /^(\d+)/): number[] {
  return folders.map((folder) => numberIn(textOf(`${folder}/${file}`), line)).filter((value) => value > 0);
}

/** The folder of a cgroup, and then those of its parents. A container may see only the last, as its own. */
function withParents(mount: string, path = ''): string[] {
  const names = path.split('/').filter(Boolean);
  return Array.from({ length: names.length + 1 }, (_, up) => [mount, ...names.slice(0, names.length - up)].join('/'));
}

function numberIn(text: string, line: RegExp): number {
  return Number(line.exec(text)?.[1] ?? 0);
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
