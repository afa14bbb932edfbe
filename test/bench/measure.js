import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/files.js';

export const MiB = 1024 * 1024;

/** The image's Node, where .ci/install-tools has put it; else the one that runs this. */
export const NODE = [join(ROOT, '.tools/node24/bin/node'), process.execPath].find(existsSync);

export function median(numbers) {
  const sorted = numbers.filter(Number.isFinite).sort((a, b) => a - b);
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2;
}

/** Resident memory now and at its peak, in bytes. Linux only. */
export function memoryOf(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const field = (name) => Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)[1]) * 1024;
  return { now: field('VmRSS'), peak: field('VmHWM') };
}

const read = (path) => readFileSync(join(ROOT, path), 'utf8');

/** What the image and the manifests run the sidecar with. */
export const shipped = {
  nodeFlags: JSON.parse(/^ENTRYPOINT (.*)/m.exec(read('Dockerfile'))[1]).slice(1, -1),
  memoryLimit: /limits: \{ memory: (\d+)Mi/.exec(read('config/kubernetes/sidecar/patch.yaml'))[1] * MiB,
};
