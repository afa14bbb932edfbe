import { ConnectionSlots } from '../../src/upstream/connection-slots.ts';
import { fakeClock } from '../support/fake-clock.js';

function fullLine() {
  const clock = fakeClock();
  const slots = new ConnectionSlots(1, 1000, clock);
  const told = [];
  const join = (name, isReturning = false) => {
    const waiter = (isGranted) => told.push(`${name} ${isGranted}`);
    slots.join(waiter, isReturning);
    return waiter;
  };
  expect({ first: slots.take(), second: slots.take() }).toEqual({ first: true, second: false });
  return { clock, slots, told, join };
}

test('serves in order, a request that is sent again first, and skips one that has left', () => {
  const { slots, told, join } = fullLine();
  join('a');
  slots.leave(join('b'));
  join('c');
  join('again', true);
  for (let round = 0; round < 4; round++) slots.release();
  expect(told).toEqual(['again true', 'a true', 'c true']);
  expect({ first: slots.take(), second: slots.take() }).toEqual({ first: true, second: false });
});

test('a request waits as long as slots come free, and gives up only when none has for long', async () => {
  const { clock, slots, told, join } = fullLine();
  for (const name of 'abc') join(name);
  for (let round = 0; round < 2; round++) slots.release(await clock.advance(900));
  await clock.advance(500);
  join('late');
  await clock.advance(499);
  expect(told).toEqual(['a true', 'b true']);
  await clock.advance(1);
  expect([told.at(-1), slots.length]).toEqual(['c false', 1]);
  await clock.advance(500);
  expect(told.at(-1)).toBe('late false');
});
