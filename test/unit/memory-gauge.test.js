import { totalmem } from 'node:os';
import { memoryGauge } from '../../src/process/memory-limit.ts';
import { afterwards } from '../support/cleanup.js';
import { onLinux } from '../support/on-linux.js';
import { until } from '../support/wait.js';

const MiB = 1024 * 1024;

function gaugeUnder(limit) {
  const spy = import.meta.jest.spyOn(process, 'constrainedMemory').mockReturnValue(limit);
  afterwards(() => spy.mockRestore());
  return memoryGauge();
}

test.each([undefined, 0, 2 ** 64, totalmem()])('a limit that Node gives as %s is none', (limit) => {
  expect(gaugeUnder(limit)).toBeUndefined();
});

onLinux('under a limit, the gauge follows the memory that the process takes', async () => {
  const gauge = gaugeUnder(256 * MiB);
  expect(gauge.limit).toBe(256 * MiB);
  const before = gauge.read().process;
  const held = [];
  await until(
    () => held.length < 20 && held.push(Buffer.alloc(16 * MiB, 1)) && gauge.read().process > before + 64 * MiB,
  );
  expect(gauge.read().process).toBeLessThan(totalmem());
});
