import { PerformanceObserver } from 'node:perf_hooks';
import { setDefaultHighWaterMark } from 'node:stream';
import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const MiB = 1024 * 1024;
/** Both halves of it together. Smaller costs throughput, and larger only memory. */
const YOUNG_GENERATION = 8 * MiB;
/** Full speed on a few hundred connections stays below this. The resident set alone would not do: it hardly shrinks. */
const CROWDED = { resident: 130 * MiB, inUse: 40 * MiB };
const START_TIME = 1000;
const SWEEP_FROM = 110 * MiB;
const SWEEP_AFTER = 3 * MiB;

/**
 * Trades what Node does on a large machine for what a sidecar needs. It is done here and not by flags on the command
 * line, so that every way of starting gets it. test/e2e/memory-tuning.test.js fails when V8 stops heeding it.
 * The figures are peaks on Node 24, with and without that one measure, from `npm run bench` and `bench:memory`.
 */
export function tuneMemory(): void {
  // The mid-tier compiler holds memory (88 against 96 MiB at full speed) and buys no speed. Turned off during the
  // start, its work would go to the top tier, whose code an idle sidecar would otherwise never load.
  setTimeout(() => setFlagsFromString('--no-maglev'), START_TIME).unref();
  // A stalled transfer fills three buffers of this size, which is 64 KiB from Node 22 on (slow readers: 218
  // against 245 MiB).
  setDefaultHighWaterMark(false, 16 * 1024);

  let present: string[] = [];
  new PerformanceObserver(() => {
    const wanted = flagsForNow();
    for (const flag of wanted) if (!present.includes(flag)) setFlagsFromString(flag);
    present = wanted;
  }).observe({ entryTypes: ['gc'] });
}

/**
 * Each piece of a body leaves a spent buffer behind, and V8 lets tens of megabytes of those pile up before it looks.
 * The returned function is told of such bytes, and has the young generation collected after every few megabytes,
 * once the process is larger than `from` (uploads: 178 against 251 MiB).
 */
export function bufferSweeper(from = SWEEP_FROM): (bytes: number) => void {
  let spent = 0;
  let collect: ((options: { type: 'minor' }) => void) | undefined;
  return (bytes) => {
    spent += bytes;
    if (spent < SWEEP_AFTER) return;
    spent = 0;
    if (process.memoryUsage.rss() < from) return;
    // The flag gives `gc` only to contexts that are made after it.
    if (!collect) setFlagsFromString('--expose-gc');
    collect ??= runInNewContext('gc');
    collect?.({ type: 'minor' });
  };
}

function flagsForNow(): string[] {
  const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')?.space_size ?? 0;
  const { used_heap_size, external_memory } = getHeapStatistics();
  const isCrowded = used_heap_size + external_memory > CROWDED.inUse && process.memoryUsage.rss() > CROWDED.resident;
  return [
    // V8 reads --max-semi-space-size only at start, but this factor each time that the young generation would grow
    // (full speed: 88 against 132 MiB).
    `--semi-space-growth-factor=${young > YOUNG_GENERATION / 2 ? 1 : 2}`,
    // Left alone, the heap may grow to four times what is in use before it is collected (uploads: 167 against
    // 205 MiB).
    `--heap-growing-percent=${isCrowded ? 5 : 100}`,
    // This costs about a sixth of the throughput, so it too waits until there is much to be saved (a burst: 178
    // against 195 MiB; large headers: 210 against 237).
    isCrowded ? '--optimize-for-size' : '--no-optimize-for-size',
  ];
}
