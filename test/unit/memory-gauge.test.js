import { mkdirSync, writeFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { memoryGauge } from '../../src/runtime/memory/gauge.ts';
import { MemoryPressure } from '../../src/runtime/memory/pressure.ts';
import { afterwards } from '../support/cleanup.js';
import { fakeClock } from '../support/fake-clock.js';
import { tempFolder } from '../support/files.js';
import { onLinux } from '../support/on-linux.js';
import { until } from '../support/wait.js';

const MiB = 1024 * 1024;
/** How cgroup v1 says "no limit". */
const NONE = '9223372036854771712';

function nodeReports(limit) {
  const spy = import.meta.jest.spyOn(process, 'constrainedMemory').mockReturnValue(limit);
  afterwards(() => spy.mockRestore());
}

/** Writes a made-up file system, with `files` below /sys/fs/cgroup. */
function writeCgroups(root, memberships, files) {
  const cgroups = Object.entries(files).map(([path, text]) => [`sys/fs/cgroup/${path}`, text]);
  for (const [path, text] of [
    ['proc/self/cgroup', memberships],
    ['proc/self/status', 'RssAnon:\t 2048 kB'],
    ...cgroups,
  ]) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
}

function gaugeOn(memberships, files, fromNode, root = tempFolder()) {
  writeCgroups(root, memberships, files);
  nodeReports(fromNode);
  return memoryGauge(root);
}

const v1 = (folder, hard, soft = NONE) => ({
  [`memory/${folder}memory.stat`]: `rss 1\nhierarchical_memory_limit ${hard}\nhierarchical_memsw_limit ${NONE}`,
  [`memory/${folder}memory.soft_limit_in_bytes`]: soft,
});

test.each([undefined, 0, 2 ** 64, totalmem()])('a limit that Node gives as %s is none', (limit) => {
  expect(gaugeOn('', {}, limit).limit).toBe(Infinity);
});

test.each([
  ['v1, in a container', '4:memory:/docker/a', v1('', 512 * MiB), 512, 512],
  ['v1, only soft', '4:memory:/docker/a', v1('', NONE, 96 * MiB), 96, Infinity],
  ['v1, soft below hard', '4:cpu,memory:/a\n0::/', v1('a/', 512 * MiB, 96 * MiB), 96, 512],
  ['v1, soft equal to hard', '4:memory:/a', v1('a/', 512 * MiB, 512 * MiB), 512, 512],
  ["v1, a parent's", '4:memory:/a/b', v1('a/b/', 300 * MiB), 0, 300],
  ['v2, in a container', '0::/', { 'memory.max': 512 * MiB, 'memory.high': 'max' }, 512, 512],
  ['v2, only soft', '0::/a', { 'a/memory.max': 'max', 'a/memory.high': 96 * MiB }, 96, Infinity],
  ['v2, soft below hard', '0::/', { 'memory.max': 512 * MiB, 'memory.high': 96 * MiB }, 96, 512],
  ["v2, a parent's", '0::/a/b', { 'a/memory.max': 300 * MiB, 'a/b/memory.max': 512 * MiB }, 512, 300],
  ['kept elsewhere', '0::/', {}, 256, 256],
])('only a hard limit counts: %s', (_where, memberships, files, fromNode, limit) => {
  expect(gaugeOn(memberships, files, fromNode * MiB).limit).toBe(limit * MiB);
});

describe.each([
  ['v1', '4:memory:/a', (limit) => v1('a/', limit ?? NONE)],
  ['v2', '0::/', (limit) => ({ 'memory.max': limit ?? 'max' })],
])('under cgroup %s', (_version, memberships, filesFor) => {
  // The made-up process takes 2 MiB.
  const [TIGHT, AMPLE] = [2 * MiB, 256 * MiB];

  test.each([
    ['is raised', TIGHT, AMPLE, { before: true, after: false }],
    ['is lowered', AMPLE, TIGHT, { before: false, after: true }],
    ['appears', undefined, TIGHT, { before: false, after: true }],
    ['goes', TIGHT, undefined, { before: true, after: false }],
  ])(
    'a limit that %s in place decides a second later whether requests are refused',
    async (_how, from, to, refuses) => {
      const [root, clock] = [tempFolder(), fakeClock()];
      const pressure = new MemoryPressure(gaugeOn(memberships, filesFor(from), 0, root), clock);
      const before = pressure.callsFor('refuse', 100);
      writeCgroups(root, memberships, filesFor(to));
      await clock.advance(1000);
      expect({ before, after: pressure.callsFor('refuse', 100) }).toEqual(refuses);
    },
  );
});

test('the buffers are those of the nearest cgroup that counts them', () => {
  const files = { 'memory.stat': 'sock 9', 'a/memory.stat': 'anon 1\nsock 4096\nslab_unreclaimable 100' };
  expect(gaugeOn('0::/a/b', files, 256 * MiB).read()).toEqual({ process: 2 * MiB + 100, buffers: 4096 });
});

onLinux('under a limit, the gauge follows the memory that the process takes', async () => {
  nodeReports(256 * MiB);
  const gauge = memoryGauge();
  expect(gauge.limit).toBe(256 * MiB);
  const before = gauge.read().process;
  const held = [];
  await until(
    () => held.length < 20 && held.push(Buffer.alloc(16 * MiB, 1)) && gauge.read().process > before + 64 * MiB,
  );
  expect(gauge.read().process).toBeLessThan(totalmem());
});
