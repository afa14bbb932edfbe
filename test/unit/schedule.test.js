import fc from 'fast-check';
import { renewalTime, retryDelay, usableUntil } from '../../src/token/schedule.ts';
import { systemClock } from '../../src/util/clock.ts';
import { formatDuration } from '../../src/util/duration.ts';
import { retryAfterOf } from '../../src/util/retry-after.ts';
import { SEEDED } from '../support/fake-clock.js';

const { jest } = import.meta;
const random = fc.double({ min: 0, max: 1, maxExcluded: true, noNaN: true });
const setback = { timeLeft: 0, callTime: 0, failingFor: 0, window: 0 };
const hour = { askedAt: 0, lifetime: 3_600_000 };

test('a token is not used in its last 5 s, or its last tenth if that is less', () => {
  expect(usableUntil(hour)).toBe(3_595_000);
  expect(usableUntil({ askedAt: 100, lifetime: 2000 })).toBe(1900);
});

test('renewal comes at the set share of the life, up to a fifth earlier', () => {
  expect(renewalTime(hour, 0.5, 0, 0)).toBe(1_800_000);
  expect(renewalTime(hour, 0.5, 0, 1)).toBe(1_440_000);
});

test('a late share still leaves a slow call the time to end', () => {
  expect(renewalTime({ askedAt: 0, lifetime: 20_000 }, 0.95, 2000, 0) + 2000).toBeLessThan(18_000);
});

test('for any lifetime, renewal comes while the token is usable, and never at once', () => {
  const cases = [fc.integer({ min: 1000, max: 3e10 }), fc.integer({ min: 5, max: 95 }), fc.nat(10_000), random];
  const property = fc.property(...cases, (lifetime, percent, callTime, jitter) => {
    const at = renewalTime({ askedAt: 0, lifetime }, percent / 100, callTime, jitter);
    expect(at).toBeGreaterThanOrEqual(500);
    expect(at).toBeLessThan(usableUntil({ askedAt: 0, lifetime }));
  });
  fc.assert(property, SEEDED);
});

test.each([
  ['an outage', false, 500, 30_000],
  ['rejected credentials', true, 30_000, 300_000],
])('the back-off for %s stays in its range, grows to its end, and is jittered', (_kind, rejected, first, longest) => {
  const delay = (streak, jitter) => retryDelay({ ...setback, rejected, streak }, jitter);
  const property = fc.property(fc.integer({ min: 1, max: 5000 }), random, (streak, jitter) => {
    expect(delay(streak, jitter)).toBeGreaterThanOrEqual(first);
    expect(delay(streak, jitter)).toBeLessThanOrEqual(longest);
  });
  fc.assert(property, SEEDED);
  expect({ first: delay(1, 0), second: delay(2, 0), longest: delay(99, 1) }).toEqual({
    first,
    second: 2 * first,
    longest,
  });
  expect(delay(99, 0)).toBeLessThan(longest);
});

test('retries close in on the end of the token, and rejected credentials get one last try', () => {
  expect(retryDelay({ ...setback, rejected: false, streak: 9, timeLeft: 4000 }, 0)).toBe(2000);
  expect(retryDelay({ ...setback, rejected: true, streak: 1, timeLeft: 4000 }, 0)).toBe(3500);
  expect(retryDelay({ ...setback, rejected: true, streak: 2, timeLeft: 500 }, 0)).toBe(60_000);
});

test('Retry-After outranks the back-off', () => {
  expect(retryDelay({ ...setback, rejected: false, streak: 1, timeLeft: 4000, retryAfter: 90_000 }, 0)).toBe(90_000);
});

test.each([
  [{ 'retry-after': '7' }, 7000],
  [{ 'retry-after': 'Sun, 06 Nov 1994 08:49:37 GMT' }, 37_000],
  [{ 'retry-after': 'Sunday, 06-Nov-94 08:49:37 GMT' }, 37_000],
  [{ 'retry-after': 'Sun Nov  6 08:49:37 1994' }, 37_000],
  [{ 'retry-after': 'Mon, 07 Nov 1994 08:00:05 GMT', date: 'Mon, 07 Nov 1994 08:00:00 GMT' }, 5000],
  [{ 'retry-after': 'Sat, 05 Nov 1994 08:49:37 GMT' }, 0],
  [{ 'retry-after': '999999999999' }, 3_600_000],
  [{ 'retry-after': '-5' }, undefined],
  [{ 'retry-after': 'soon' }, undefined],
  [{}, undefined],
])('%j asks for a wait of %s ms', (headers, wait) => {
  expect(retryAfterOf(headers, Date.UTC(1994, 10, 6, 8, 49))).toBe(wait);
});

test('a timer of 90 days fires after 90 days', () => {
  jest.useFakeTimers();
  try {
    const fired = jest.fn();
    systemClock.after(90 * 86_400_000, fired);
    jest.advanceTimersByTime(90 * 86_400_000 - 1);
    expect(fired).not.toHaveBeenCalled();
    jest.advanceTimersByTime(1);
    expect(fired).toHaveBeenCalledTimes(1);
  } finally {
    jest.useRealTimers();
  }
});

test('durations print in a fitting unit', () => {
  expect([-5, 250, 1500, 300_000, 4e7, 7.776e9].map(formatDuration)).toEqual([
    '0ms',
    '250ms',
    '1.5s',
    '5m',
    '11h',
    '90d',
  ]);
});
