import { RetryBudget } from '../../src/retry/retry-budget.ts';

const WELL = { servedAt: 900, failedAt: 800 };
const OUT = { servedAt: 0, failedAt: 800 };

test.each([
  ['three retries are under way in an outage', 3, OUT, 'free'],
  ['four are, which are enough to see its end', 4, OUT, 'others are trying'],
  ['many are, while the API serves', 50, WELL, 'free'],
  ['as many are as the budget has left', 100, WELL, 'all in use'],
])('when %s', (_when, underWay, api, state) => {
  const budget = new RetryBudget();
  for (let count = 0; count < underWay; count++) budget.begin();
  expect(budget.stateFor(false, 1000, api)).toBe(state);
});

test.each([
  ['has just failed', 850, OUT, 'others are trying'],
  ['failed a while ago', 700, OUT, 'free'],
  ['has just failed, and a call was served since', 850, WELL, 'free'],
])('when a retry %s', (_when, failedAt, api, state) => {
  const budget = new RetryBudget();
  budget.begin();
  budget.end(failedAt);
  expect(budget.stateFor(false, 1000, api)).toBe(state);
});

test('however many requests went well, no more than a thousand failed retries are saved up', () => {
  const budget = new RetryBudget();
  const failRetry = () => {
    budget.begin();
    budget.end(0);
  };
  for (let count = 0; count < 100_000; count++) budget.refill();
  for (let count = 0; count < 999; count++) failRetry();
  expect(budget.stateFor(false, 1000, WELL)).toBe('free');
  failRetry();
  expect(budget.stateFor(false, 1000, WELL)).toBe('spent');
});
