import fc from 'fast-check';
import { SEEDED } from './fake-clock.js';

/** FUZZ=50 draws fifty times as many inputs and lets them grow longer. FUZZ_SEED draws others. */
const EFFORT = Number(process.env.FUZZ ?? 1);
const SEED = Number(process.env.FUZZ_SEED ?? SEEDED.seed);
export const FUZZ_TIMEOUT = 60_000 * EFFORT;

/** Only the longer run goes up to the limit of a file, where the garbage collector's work blurs the measure. */
const LENGTHS = [1, 4, 16, 64, 256, ...(EFFORT > 1 ? [1024] : [])].map((kib) => kib * 1024);
/** Growth is judged from this length on. */
const TELLING_LENGTH = (EFFORT > 1 ? 64 : 16) * 1024;
/** In milliseconds for each character. A parser that is this quick at a telling length needs no closer look. */
const QUICK = 0.0001;
/** In milliseconds of CPU time. */
const STALL = 500;

/** Stands in each run for its number, so that names differ. */
export const COUNTER = '\u2116';

/** A shape is `[before, run, after]`. This repeats the run up to about `length`. */
export function textOf([before, run, after = ''], length) {
  const count = Math.ceil(length / run.length);
  const runs = run.includes(COUNTER)
    ? Array.from({ length: count }, (_, index) => run.replaceAll(COUNTER, index.toString(36))).join('')
    : run.repeat(count);
  return before + runs + after;
}

/** Cuts a valid example open, and puts in a run of one character, of a few pieces, or of a part of the example. */
export function drawShapes(examples, pieces, count) {
  const piece = fc.constantFrom(...pieces);
  const shape = fc.constantFrom(...examples).chain((example) => {
    const place = fc.nat(example.length - 1);
    const part = fc.tuple(place, fc.integer({ min: 1, max: 12 })).map(([at, size]) => example.slice(at, at + size));
    const few = fc.array(piece, { minLength: 2, maxLength: 4 }).map((drawn) => drawn.join(''));
    return fc
      .tuple(fc.nat(example.length), fc.oneof(piece, few, part), fc.oneof(fc.constant(''), piece), fc.boolean())
      .map(([at, run, stop, isCut]) => [example.slice(0, at), run, stop + (isCut ? '' : example.slice(at))]);
  });
  return fc.sample(shape, { seed: SEED, numRuns: count * EFFORT, unbiased: true });
}

/**
 * Feeds `read` ever longer texts of one shape, and says how it stalled, if it did. That takes both half a second of CPU
 * time and eight times the cost for each character that a shorter text had. A busy machine can cause neither.
 */
export function stallOf(read, shape) {
  let least = Number.POSITIVE_INFINITY;
  for (const length of LENGTHS) {
    const text = textOf(shape, length);
    const [startedAt, usage] = [performance.now(), process.cpuUsage()];
    read(text);
    const cpuTime = process.cpuUsage(usage).user / 1000;
    // CPU time may be counted in coarse ticks, so the short runs are timed by the clock.
    const cost = (performance.now() - startedAt) / text.length;
    if (cpuTime > STALL && cpuTime / text.length > 8 * least) {
      return `${Math.round(cpuTime)} ms for ${text.length} characters`;
    }
    if (length >= TELLING_LENGTH && (cost < QUICK || cost < 2 * least)) break;
    least = Math.min(least, cost);
  }
  return undefined;
}
