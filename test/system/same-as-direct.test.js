import fc from 'fast-check';
import { SEEDED } from '../support/fake-clock.js';
import { expectSameAsDirect, features, work } from '../support/same-as-direct.js';

test('with Redis too, any work gives the same responses as without the sidecar, at the same cost', async () => {
  const withRedis = features.map((drawn) => ({ ...drawn, hasRedis: true }));
  const runs = { seed: SEEDED.seed + 1, numRuns: Number(process.env.RUNS ?? 8), endOnFailure: true };
  await fc.assert(fc.asyncProperty(withRedis, work, expectSameAsDirect), runs);
}, 600_000);
