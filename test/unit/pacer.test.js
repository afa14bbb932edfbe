import fc from 'fast-check';
import { Budget } from '../../src/pacing/budget.ts';
import { Pacer } from '../../src/pacing/pacer.ts';
import { fakeClock, SEEDED } from '../support/fake-clock.js';

/** `send` records when the API sees a request, which is `connectTime` after its turn; or that it was refused. */
function startPacer(count, window, queueTimeout, ...more) {
  const clock = fakeClock();
  const pacer = new Pacer({
    budget: new Budget([{ count, window }, ...more], clock),
    queueTimeout,
    clock,
    onTurn() {},
    onPause() {},
  });
  const turns = [];
  const seen = [];
  const refused = [];
  const send = (name, { connectTime = 0, arrivedAt = clock.now() } = {}) => {
    const place = pacer.join(arrivedAt);
    place.outcome.then((turn) => {
      if (typeof turn === 'number') return refused.push({ name, at: clock.now(), wait: turn });
      turns.push({ name, waited: clock.now() - arrivedAt });
      clock.after(connectTime, () => {
        seen.push([name, clock.now()]);
        turn.over();
      });
    });
    return place;
  };
  return { clock, pacer, send, turns, seen, refused };
}

test('a burst within the budget is not delayed, and the rest follow in order', async () => {
  const { clock, send, seen } = startPacer(2, 1000, 30_000);
  for (const name of 'abcde') send(name);
  await clock.advance(5000);
  expect(Object.fromEntries(seen)).toEqual({ a: 0, b: 0, c: 1000, d: 1000, e: 2000 });
});

test('one that cannot make it is refused at once, with its wait', async () => {
  const { clock, send, refused } = startPacer(1, 2000, 5000);
  for (const name of 'abcd') send(name);
  await clock.advance(10_000);
  expect(refused).toEqual([{ name: 'd', at: 0, wait: 6000 }]);
});

test('one that leaves frees its place', async () => {
  const { clock, send, seen } = startPacer(1, 2000, 30_000);
  const [, second] = [...'abc'].map((name) => send(name));
  await clock.advance(500);
  second.leave();
  await clock.advance(5000);
  expect(Object.fromEntries(seen)).toEqual({ a: 0, c: 2000 });
});

test('a replay keeps its place in line', async () => {
  const { clock, send, seen } = startPacer(1, 1000, 30_000);
  send('a');
  await clock.advance(10);
  send('b');
  send('a again', { arrivedAt: 0 });
  await clock.advance(5000);
  expect(seen.map(([name]) => name)).toEqual(['a', 'a again', 'b']);
});

test('a hold stops the queue, and refuses at once those that it makes too late', async () => {
  const { clock, pacer, send, seen, refused } = startPacer(1, 1000, 3500);
  for (const name of 'abc') send(name);
  await clock.advance(0);
  pacer.hold(3000);
  pacer.hold(1);
  await clock.advance(9000);
  expect(Object.fromEntries(seen)).toEqual({ a: 0, b: 3000 });
  expect(refused).toEqual([{ name: 'c', at: 0, wait: 4000 }]);
});

test('a slow answer holds its slot only until the request must have arrived', async () => {
  const { clock, pacer, send, seen } = startPacer(1, 1000, 30_000);
  (await pacer.join(0).outcome).sent();
  send('b');
  await clock.advance(5000);
  expect(seen).toEqual([['b', 1250]]);
});

test('for any arrivals and connect times, no window holds more than the budget', async () => {
  const arrival = fc.record({ pause: fc.nat(600), connectTime: fc.nat(1500) });
  const cases = [fc.integer({ min: 1, max: 5 }), fc.nat(6000), fc.array(arrival, { minLength: 8, maxLength: 30 })];
  const property = fc.asyncProperty(...cases, async (count, queueTimeout, arrivals) => {
    const { clock, send, turns, seen, refused } = startPacer(count, 1000, queueTimeout);
    for (const [index, { pause, connectTime }] of arrivals.entries()) {
      send(index, { connectTime });
      await clock.advance(pause);
    }
    await clock.advance(10_000);
    for (let index = count; index < seen.length; index++) {
      expect(seen[index][1] - seen[index - count][1]).toBeGreaterThanOrEqual(1000);
    }
    expect(turns).toEqual(turns.toSorted((a, b) => a.name - b.name));
    expect(Math.max(...turns.map(({ waited }) => waited))).toBeLessThanOrEqual(queueTimeout);
    expect(seen.length + refused.length).toBe(arrivals.length);
  });
  await fc.assert(property, SEEDED);
});

test('all limits of a list hold, and no request waits longer than they ask', async () => {
  const { clock, send, seen } = startPacer(2, 1000, 30_000, { count: 5, window: 4000 });
  for (const name of 'abcdefgh') send(name);
  await clock.advance(10_000);
  expect(Object.fromEntries(seen)).toEqual({ a: 0, b: 0, c: 1000, d: 1000, e: 2000, f: 4000, g: 4000, h: 5000 });
});

test.each([
  ['at just under the pace that the API accepted', 25, 1000, [23, 23]],
  ['more slowly after a longer pause', 25, 2000, [12, 11]],
  ['ever faster if the API accepted nothing', 0, 1000, [3, 5]],
])('after a pause, the queue leaves %s', async (_how, accepted, pause, inEachSecond) => {
  const { clock, pacer, send, seen } = startPacer(1000, 1000, 30_000);
  for (let index = 0; index < accepted + 10; index++) send(index);
  await clock.advance(10);
  for (let index = 0; index < 10; index++) pacer.hold(pause);
  for (let index = 0; index < 100; index++) send('later');
  await clock.advance(pause + 2000);
  const sentIn = (second) => seen.filter(([, at]) => Math.floor((at - 10 - pause) / 1000) === second).length;
  expect([sentIn(0), sentIn(1)]).toEqual(inEachSecond);
});
