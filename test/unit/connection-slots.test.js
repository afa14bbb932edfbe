import { ConnectionSlots } from '../../src/upstream/connection-slots.ts';
import { fakeClock } from '../support/fake-clock.js';

function fullLine() {
  const clock = fakeClock();
  const line = new ConnectionSlots(1, 1000, clock);
  const told = [];
  const join = (name, isReturning = false) => {
    const waiter = (isGranted) => told.push(`${name} ${isGranted}`);
    line.join(waiter, isReturning);
    return waiter;
  };
  expect([line.take(), line.take()]).toEqual([true, false]);
  return { clock, line, told, join };
}

test('serves in order, a request that is sent again first, and skips one that has left', () => {
  const { line, told, join } = fullLine();
  join('a');
  line.leave(join('b'));
  join('c');
  join('again', true);
  for (let round = 0; round < 4; round++) line.release();
  expect([told, line.take(), line.take()]).toEqual([['again true', 'a true', 'c true'], true, false]);
});

test('a request waits as long as the line moves, and gives up only when it has stood still', async () => {
  const { clock, line, told, join } = fullLine();
  for (const name of 'abc') join(name);
  for (let round = 0; round < 2; round++) line.release(await clock.advance(900));
  await clock.advance(500);
  join('late');
  await clock.advance(499);
  expect(told).toEqual(['a true', 'b true']);
  await clock.advance(1);
  expect([told.at(-1), line.length]).toEqual(['c false', 1]);
  await clock.advance(500);
  expect(told.at(-1)).toBe('late false');
});
