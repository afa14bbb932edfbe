import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/files.js';

export const MiB = 1024 * 1024;

/** The image's Node, where .ci/install-tools has put it; else the one that runs this. */
export const NODE = [join(ROOT, '.tools/node24/bin/node'), process.execPath].find(existsSync);

/** Resident memory now and at its peak, in bytes. Linux only. */
export function memoryOf(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const field = (name) => Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)[1]) * 1024;
  return { now: field('VmRSS'), peak: field('VmHWM') };
}

export const shipped = { nodeFlags: process.env.FLAGS?.split(' ') ?? [], memoryLimit: 256 * MiB };
