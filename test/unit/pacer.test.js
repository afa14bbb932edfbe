import { AdaptivePacer } from '../../src/queue/pacer.ts';
import { fakeClock } from '../support/fake-clock.js';

const MINUTE = 60_000;

function startPacer() {
  const clock = fakeClock();
  const pacer = new AdaptivePacer(clock);
  /** Sends and serves calls, as fast as the pace allows or else `idle` apart. */
  const run = (duration, idle = 0) => {
    for (const end = clock.now() + duration; clock.now() < end; clock.skip(Math.max(pacer.waitFor(0, 0), idle))) {
      pacer.take();
      pacer.served();
    }
  };
  return { clock, pacer, run, perMinute: () => Math.round(MINUTE / pacer.gap) };
}

test('starts at 60 a minute, and grows by a quarter in each busy minute', () => {
  const { run, perMinute } = startPacer();
  expect(perMinute()).toBe(60);
  run(2 * MINUTE);
  expect(perMinute()).toBe(94);
});

test('does not grow while it holds nothing back', () => {
  const { run, perMinute } = startPacer();
  run(10 * MINUTE, 2000);
  expect(perMinute()).toBe(60);
});

test.each([
  ['to four fifths of what was accepted', 1000, 53],
  ['further after a longer pause', 20_000, 40],
  ['by no more than half', 10 * MINUTE, 37],
])('is cut %s', (_how, pause, wanted) => {
  const { pacer, run, perMinute } = startPacer();
  run(MINUTE);
  pacer.cut(pause);
  expect(perMinute()).toBe(wanted);
});

test('is cut once for a burst of 429s, and not at all before a call has been served', () => {
  const { pacer, run, perMinute } = startPacer();
  pacer.cut(1000);
  expect(perMinute()).toBe(60);
  run(MINUTE);
  for (let count = 0; count < 5; count++) pacer.cut(1000);
  expect(perMinute()).toBe(53);
});

test('grows by only 3% a minute for five minutes after a cut', () => {
  const { pacer, run, perMinute } = startPacer();
  run(MINUTE);
  pacer.cut(1000);
  run(5 * MINUTE);
  const afterFive = perMinute();
  run(MINUTE);
  expect({ afterFive, afterSix: perMinute() }).toEqual({ afterFive: 61, afterSix: 77 });
});

test('never falls below 3 a minute', () => {
  const { pacer, perMinute } = startPacer();
  for (let count = 0; count < 20; count++) pacer.cut(10 * MINUTE, pacer.served());
  expect(perMinute()).toBe(3);
});
