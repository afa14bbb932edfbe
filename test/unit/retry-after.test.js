import { retryAfterOf } from '../../src/util/retry-after.ts';

const NOW = Date.UTC(2030, 0, 1);
const SECONDS = NOW / 1000;
const HOUR = 3_600_000;

test.each([
  ['two seconds ahead', SECONDS + 2, 2000],
  ['two seconds ahead, in milliseconds', NOW + 2000, 2000],
  ['with a fraction', SECONDS + 2.5, 2500],
  ['of this moment', SECONDS, 0],
  ['just past', SECONDS - 1, 0],
  ['just past, in milliseconds', NOW - 1, 0],
  ['of yesterday', SECONDS - 86_400, 0],
  ['of tomorrow', SECONDS + 86_400, HOUR],
])('a Unix time %s is waited for', (_what, value, wait) => {
  expect(retryAfterOf({ 'retry-after': String(value) }, NOW)).toBe(wait);
});

test.each([
  ['ten minutes behind', NOW - 600_000],
  ['ten minutes ahead', NOW + 600_000],
  ['never set', 0],
])("a Unix time is measured against the sender's Date, when our clock is %s", (_what, wall) => {
  const date = new Date(NOW).toUTCString();
  expect(retryAfterOf({ 'retry-after': String(SECONDS + 2), date }, wall)).toBe(2000);
  expect(retryAfterOf({ 'retry-after': String(NOW + 2000), date }, wall)).toBe(2000);
});

test('our own clock serves when the Date makes no sense', () => {
  expect(retryAfterOf({ 'retry-after': String(SECONDS + 2), date: 'today' }, NOW)).toBe(2000);
});

test.each(['86400', '999999999', '2147483647', '999999999999', '9'.repeat(30)])(
  '%s is no date near now, and so is a long wait',
  (value) => {
    expect(retryAfterOf({ 'retry-after': value }, NOW)).toBe(HOUR);
  },
);

test('seconds stay seconds on a clock that was never set', () => {
  expect(retryAfterOf({ 'retry-after': '7' }, 5000)).toBe(7000);
});
