import { join } from 'node:path';
import { build } from 'esbuild';
import { ROOT, tempFolder } from '../support/files.js';
import { launch } from '../support/processes.js';

// V8 does not promise to heed a flag that is set while it runs. These compare a tuned process with an untuned one.

/** Runs `script` with the exports of tuning.ts as `tuning`, and resolves to the number that it prints. */
async function run(script) {
  const outfile = join(tempFolder(), 'tuning.cjs');
  await build({ entryPoints: [join(ROOT, 'src/runtime/memory/tuning.ts')], format: 'cjs', outfile });
  const prelude = `const tuning = require(${JSON.stringify(outfile)}), v8 = require('v8');`;
  const { stdout, stderr } = await launch(process.execPath, ['-e', `${prelude}(async () => { ${script} })()`]).exited;
  expect(stderr).toBe('');
  return Number(stdout) / 2 ** 20;
}

test('the young generation stops growing', async () => {
  const load = `const kept = []; let most = 0;
    for (let turn = 0; turn < 4000; turn++) {
      kept[turn % 600] = Array.from({ length: 1000 }, () => ({ turn }));
      await new Promise(setImmediate);
      most = Math.max(most, v8.getHeapSpaceStatistics().find((space) => space.space_name === 'new_space').space_size);
    }
    console.log(String(most));`;
  // Node 26 comes closest, and varies from run to run: 26 MiB or more untuned, and up to 17 tuned.
  expect(await run(load)).toBeGreaterThan(22);
  expect(await run(`tuning.tuneMemory(); ${load}`)).toBeLessThan(22);
});

test('spent buffers are collected while they are few', async () => {
  const load = (sweep) => `const sweep = ${sweep}; let most = 0;
    for (let turn = 0; turn < 1500; turn++) {
      sweep(Buffer.allocUnsafeSlow(65536).length);
      await new Promise(setImmediate);
      most = Math.max(most, process.memoryUsage().arrayBuffers);
    }
    console.log(String(most));`;
  expect(await run(load('() => {}'))).toBeGreaterThan(20);
  expect(await run(load('tuning.bufferSweeper(0)'))).toBeLessThan(20);
});
