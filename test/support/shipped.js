// The product is tested as it is shipped: under the manifests' memory limit.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './files.js';

const manifest = readFileSync(join(ROOT, 'config/kubernetes/sidecar/patch.yaml'), 'utf8');
export const SHIPPED_MEMORY_LIMIT = /limits: \{ memory: (\d+)Mi/.exec(manifest)[1] * 1024 * 1024;

/** A Node in which the sidecar finds this limit. Only `npm run bench:guest` and the cluster enforce one. */
export const nodeUnder = (limit = SHIPPED_MEMORY_LIMIT) => [
  process.execPath,
  `--import=data:text/javascript,process.constrainedMemory=()=>${limit}`,
];

/** For a sidecar inside Jest, whose own memory must not count. */
export const SHIPPED_GAUGE = { limit: SHIPPED_MEMORY_LIMIT, read: () => ({ process: 60 * 1024 * 1024, buffers: 0 }) };
