import { AdaptiveQueueTimeout } from '../../src/queue/adaptive-timeout.ts';
import { fakeClock } from '../support/fake-clock.js';

test('apps that give up shorten the queue only when three do so in a row', () => {
  const clock = fakeClock();
  const timeout = new AdaptiveQueueTimeout(clock);
  const giveUp = () => {
    clock.skip(1000);
    timeout.hungUp(4000, 5000);
  };
  giveUp();
  giveUp();
  timeout.responded();
  giveUp();
  giveUp();
  expect(timeout.learned).toBeUndefined();
  giveUp();
  expect(timeout.learned).toMatchObject({ maxWait: 2500 });
});
