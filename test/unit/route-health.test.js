import { RouteHealth } from '../../src/telemetry/route-health.ts';
import { fakeClock } from '../support/fake-clock.js';

const MINUTE = 60_000;

/** `play` takes a letter for each request, a second apart: `.` succeeds, `x` fails, `s` is one GET that fails, `p` a POST. */
function startRoute(outcomes = '') {
  const clock = fakeClock();
  const route = new RouteHealth(clock);
  const play = (letters) => {
    for (const letter of letters) {
      clock.skip(1000);
      if (letter === '.') route.succeeded();
      else route.failed({ status: 400, at: clock.now() }, { x: `${clock.now()}`, s: 'same' }[letter]);
    }
  };
  play(outcomes);
  return { clock, route, play };
}

test.each([
  ['no request', '', undefined],
  ['a first request that fails', 'x', 'notice'],
  ['one failure, and then a success', 'x.', undefined],
  ['two failures among a few', '..x..x', undefined],
  ['three failures in 60', `${'.'.repeat(57)}xxx`, 'notice'],
  ['three failures in 61', `${'.'.repeat(58)}xxx`, undefined],
  ['nine of the last twenty', '.x'.repeat(9), 'notice'],
  ['ten of the last twenty', '.x'.repeat(10), 'degraded'],
  ['ten of the last twenty-one', `x..${'.x'.repeat(9)}`, 'notice'],
  ['one GET, again and again', 's'.repeat(50), 'notice'],
  ['that GET, and a typo', `.x${'s'.repeat(15)}`, 'notice'],
  ['that GET, and three others', `${'s'.repeat(50)}xxx`, 'degraded'],
  ['only that GET, after others had failed', `${'x'.repeat(10)}${'...s'.repeat(5)}`, 'notice'],
  ['one POST, again and again', 'p'.repeat(10), 'degraded'],
  ['four successes after that', `${'x'.repeat(20)}....`, 'degraded'],
  ['five successes after that', `${'x'.repeat(20)}.....`, 'notice'],
  ['a stray failure after those five', `${'x'.repeat(20)}.....x`, 'notice'],
])('%s (%s) gives: %s', (_what, outcomes, severity) => {
  expect(startRoute(outcomes).route.verdict?.severity).toBe(severity);
});

test('five quiet minutes end it, but the next failure still counts with the last twenty', () => {
  const { clock, route, play } = startRoute(`.${'x'.repeat(12)}`);
  clock.skip(5 * MINUTE - 1);
  expect(route.isDegraded).toBe(true);
  clock.skip(1);
  expect({ isDegraded: route.isDegraded, verdict: route.verdict }).toEqual({ isDegraded: false, verdict: undefined });
  play('x');
  expect(route.verdict).toMatchObject({ severity: 'degraded', failed: 13, requests: 14, since: 2000 });
});

test('a success after five quiet minutes does not bring it back', () => {
  const { clock, route, play } = startRoute('x'.repeat(12));
  clock.skip(5 * MINUTE);
  play('.');
  expect(route.verdict).toBeUndefined();
});

test('the failures of an outage that has ended leave, and earlier ones stay', () => {
  const { clock, route, play } = startRoute('.xxx');
  clock.skip(MINUTE);
  const since = clock.now();
  play('x'.repeat(12));
  route.outageEnded(since);
  expect(route.verdict).toMatchObject({ severity: 'notice', failed: 3, requests: 4 });
});

describe('an outage that seems to be over', () => {
  function afterOutage() {
    const started = startRoute(`.${'x'.repeat(12)}`);
    started.route.outageEnded(2000);
    return started;
  }

  test('is dropped for good after five successes', () => {
    const { route, play } = afterOutage();
    expect(route.verdict).toBeUndefined();
    play('.....x');
    expect(route.verdict).toBeUndefined();
  });

  test('counts again if the route fails before that, and the next call that gets through does not end it', () => {
    const { route, play } = afterOutage();
    play('.x');
    route.outageEnded(2000);
    expect(route.verdict).toMatchObject({ severity: 'degraded', failed: 13, requests: 15 });
  });

  test('is not brought back by a request that arrived during it, nor by a failure long after it', () => {
    const { clock, route, play } = afterOutage();
    route.failed({ status: 503, at: clock.now() - 1 }, 'late');
    expect(route.verdict).toBeUndefined();
    clock.skip(5 * MINUTE);
    play('x');
    expect(route.verdict).toBeUndefined();
  });
});
