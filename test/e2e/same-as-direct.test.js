// With nothing failing, the sidecar as it is shipped costs the app and the API nothing that a direct client does not.
import fc from 'fast-check';
import { SEEDED } from '../support/fake-clock.js';
import { expectSameAsDirect, features, work } from '../support/same-as-direct.js';

const KiB = 1024;
const PLAIN = { memoryLimit: 256 * KiB * KiB, accounts: 1 };
const get = (path, size, form) => ({ prefix: '', path, response: { size, form } });

test('any work under any features gives the same responses, for the same calls and connections', async () => {
  const runs = { ...SEEDED, numRuns: Number(process.env.RUNS ?? 10), endOnFailure: true };
  await fc.assert(fc.asyncProperty(features, work, expectSameAsDirect), runs);
}, 600_000);

test.each([
  ['a crawl of chunked documents', 32, 3, get('/documents/7', 60 * KiB, 'chunked')],
  ['a crawl of short documents', 40, 10, get('/documents/7', 2 * KiB, 'length')],
  ['chunked POSTs', 24, 4, { ...get('/search', KiB, 'length'), upload: { size: 90, form: 'chunked' } }],
  ['a crowd of gzipped searches', 600, 2, get('/search', 9 * KiB, 'gzipped')],
  ['a crowd of chunked POSTs', 600, 1, { ...get('/search', KiB, 'gzipped'), upload: { size: 90, form: 'chunked' } }],
])('so does %s', (_what, workers, rounds, kind) =>
  expectSameAsDirect({ ...PLAIN, hasRateLimit: true }, { workers, rounds, kinds: [kind], pieceDelay: 20 }),
);
