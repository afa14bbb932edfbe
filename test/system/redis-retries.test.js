import { searchThroughStorm } from '../../src/commands/demo-storm.ts';
import { runRedis } from '../support/redis.js';
import { READ_LAG } from '../support/traffic.js';
import { runSimulator } from '../support/upstreams.js';
import { sleep, times } from '../support/wait.js';
import { gaugesAre, startReplicas } from './support/sharing.js';

async function threeReplicas(behaviour, env) {
  const [{ url }, simulator] = [await runRedis(), await runSimulator(behaviour)];
  const { replicas } = await startReplicas([url, url, url], env, simulator);
  await gaugesAre(1, replicas);
  return { simulator, replicas };
}

test.each([false, true])(
  'closed documents make no replica log in (a new token cancels the old: %s)',
  async (cancelOld) => {
    const { simulator, replicas } = await threeReplicas({ cancelOld, forbidden: ['x'] });
    for (let index = 0; index < 30; index++) {
      if (index === 20) simulator.tokens.revoke();
      const responses = await times(3, (each) => replicas[each].call(`/documents/${(each + index) % 2 ? 'x' : 1001}`));
      expect(responses.map(({ status }) => status)).toEqual(index % 2 ? [401, 200, 401] : [200, 401, 200]);
    }
    expect(simulator.counts.tokenCalls).toBe(2);
  },
);

test("a request's last chance cuts the shared short back-off", async () => {
  const { simulator, replicas } = await threeReplicas();
  // The token endpoint is found to fail so late that its next try would come after the window.
  Object.assign(simulator.behaviour, { apiStatus: 503, tokenStatus: 500 });
  const responses = times(3, (each) => replicas[each].call('/search'));
  const lastMoment = sleep(4400);
  await sleep(1500);
  simulator.tokens.revoke();
  await lastMoment;
  Object.assign(simulator.behaviour, { apiStatus: null, tokenStatus: null });
  expect((await responses).map(({ status }) => status)).toEqual([200, 200, 200]);
});

test('no search fails in the storm over three paced replicas, and the vendor is spared', async () => {
  const rateLimit = { requests: 60, seconds: (1000 - READ_LAG) / 1000 };
  const { simulator, replicas } = await threeReplicas(
    { seed: Number(process.env.SEED ?? 7), rateLimit },
    { LI_RATE_LIMIT: '60/s' },
  );
  const { mock } = import.meta.jest.spyOn(console, 'log').mockImplementation(() => {});
  const urls = replicas.map(({ url }) => url);
  await searchThroughStorm(urls, simulator, 27_000, new Promise(() => {}));
  expect(mock.calls.join('\n')).toMatch(/^0 of 540 searches failed/m);
  expect(simulator.counts).toHaveAtMost('apiCalls', 1.5 * 540);
  expect(simulator.counts).toHaveAtMost('tokenCalls', 18);
  expect(simulator.counts).toMatchObject({ rateLimited: 0 });
}, 60_000);
