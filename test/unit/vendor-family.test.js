// The rate limit against each way in which a vendor may count, over simulated hours, beside a client without a sidecar.
import fc from 'fast-check';
import { seeded } from '../../src/simulator/seeded.ts';
import { sleep } from '../../src/util/clock.ts';
import { SEEDED } from '../support/fake-clock.js';
import { modelledSidecar } from '../support/modelled-sidecar.js';

import.meta.jest.setTimeout(600_000);

const MINUTE = 60_000;
const DEADLINE = 65_000;
const RUNS = { ...SEEDED, numRuns: Number(process.env.RUNS ?? 1), endOnFailure: true };

const perMinute = (requests) => ({ rateLimit: { requests, seconds: 60 } });
/** Each allows `limit` calls a minute. */
const KINDS = {
  'a sliding window': (limit) => ({ quota: perMinute(limit) }),
  'a fixed window': (limit) => ({ quota: { ...perMinute(limit), limitKind: 'fixed' } }),
  'a token bucket': (limit) => ({ quota: { ...perMinute(limit), limitKind: 'bucket', burst: 10 } }),
  'a cap on calls at once': (limit) => ({ quota: { maxConcurrent: 2 }, callTime: (2 * MINUTE) / limit }),
};
const FAMILY = Object.keys(KINDS).flatMap((kind) => [true, false].map((retryAfter) => [kind, retryAfter]));

function startSidecar(kind, retryAfter, limit, options) {
  const { quota, callTime = 100 } = KINDS[kind](limit);
  return modelledSidecar({
    quota: { ...quota, retryAfter },
    callTime,
    loginTime: 10,
    queueTimeout: DEADLINE,
    ...options,
  });
}

/** Each worker fetches one document after another, and asks again after Retry-After, or else after a second. */
function crawl(clock, workers, get) {
  const job = { servedAt: [], refused: 0 };
  let next = 0;
  const work = async () => {
    while (true) {
      const { status, retryAfter } = await get(`/documents/${next++}`);
      if (status === 200) job.servedAt.push(clock.now());
      else await sleep(clock, retryAfter || 1000, job.refused++);
    }
  };
  for (let worker = 0; worker < workers; worker++) void work();
  return job;
}

const through = (sidecar, priority) => (path) => sidecar.start(path, 'GET', priority).ended;

/** What the sidecar's job was served after `settling`, as a share of what the direct one was. */
async function shareOfDirect(kind, retryAfter, { limit, workers }, { rateLimit, priority, minutes, settling = 0 }) {
  const served = [];
  for (const isDirect of [false, true]) {
    const sidecar = await startSidecar(kind, retryAfter, limit, { rateLimit });
    const job = crawl(sidecar.clock, workers, isDirect ? sidecar.vendor.callDirectly : through(sidecar, priority));
    await sidecar.clock.advance(minutes * MINUTE);
    served.push(job.servedAt.filter((at) => at > settling * MINUTE).length);
  }
  return served[0] / served[1];
}

const setUps = fc.noBias(
  fc.record({ limit: fc.integer({ min: 20, max: 100 }), workers: fc.integer({ min: 3, max: 6 }) }),
);
const check = (name, expectation) =>
  fc.assert(fc.asyncProperty(setUps, expectation), { ...RUNS, seed: RUNS.seed + name.length });

describe.each(FAMILY)('against %s (Retry-After: %s)', (kind, retryAfter) => {
  test('the right number serves about as much as a direct client does', () =>
    check(kind + retryAfter, async (setUp) => {
      const run = { rateLimit: `${setUp.limit}/min`, priority: 'normal', minutes: 30 };
      expect(await shareOfDirect(kind, retryAfter, setUp, run)).toBeGreaterThan(kind.endsWith('window') ? 0.95 : 0.7);
    }));

  test('auto serves most of that once its pace has settled', () =>
    check(kind + retryAfter, async (setUp) => {
      const run = { rateLimit: 'auto', priority: 'background', minutes: 60, settling: 10 };
      expect(await shareOfDirect(kind, retryAfter, setUp, run)).toBeGreaterThan(0.7);
    }));
});

/** Six minutes of a job with four workers, beside a person who takes a fifth of 100 a minute. Both have `auto`. */
async function personBesideJob(kind, retryAfter, { seed = 1, usedByOthers = 0 } = {}) {
  const app = await startSidecar(kind, retryAfter, 100, { rateLimit: 'auto' });
  const jobSidecar = await modelledSidecar({ rateLimit: 'auto', queueTimeout: DEADLINE, beside: app });
  const { clock, vendor } = app;
  for (let call = 0; call < usedByOthers; call++) void vendor.callDirectly('/other');
  const job = crawl(clock, 4, through(jobSidecar, 'background'));
  const [random, searches] = [seeded(seed), []];
  for (let index = 0; index < 120; index++)
    clock.after(6 * MINUTE * random(), () => searches.push(app.start('/search')));
  await clock.advance(6 * MINUTE);
  const served = job.servedAt.length + searches.filter(({ status }) => status === 200).length;
  const throttled = vendor.throttled;
  await clock.advance(DEADLINE);
  return {
    used: served / 600,
    lost: job.refused + searches.filter(({ status }) => status !== 200).length,
    slowSearches: searches.filter(({ took }) => took > 1500).length / searches.length,
    throttledPerServed: throttled / served,
  };
}

describe.each(FAMILY.slice(0, 6))(
  'with auto, a person beside a job, against %s (Retry-After: %s)',
  (kind, retryAfter) => {
    test.each([1, 2, 3])('seldom waits and loses nothing, and most of the quota is used (seed %d)', async (seed) => {
      const result = await personBesideJob(kind, retryAfter, { seed });
      expect(result).toMatchObject({ lost: 0 });
      expect(result).toHaveAtMost('slowSearches', 0.1);
      expect(result).toHaveAtMost('throttledPerServed', 0.1);
      expect(result.used).toBeGreaterThan(0.7);
    });

    test('does not leave the job crawling after others have used the quota up', async () => {
      expect((await personBesideJob(kind, retryAfter, { usedByOthers: 100 })).used).toBeGreaterThan(0.6);
    });
  },
);

test.each([
  [true, 1],
  [true, 2],
  [true, 3],
  [false, 1],
  [false, 2],
])(
  'a token bucket with bursts of 10 (Retry-After: %s) serves most of 100 documents in 45 s, and fails none early (seed %d)',
  async (retryAfter, seed) => {
    const options = { rateLimit: '100/min', callTime: 5 * seed, spread: 3, seed };
    const { start, clock } = await startSidecar('a token bucket', retryAfter, 100, options);
    const documents = Array.from({ length: 100 }, (_, id) => start(`/documents/${id}`));
    await clock.advance(45_000);
    const ended = documents.filter(({ status }) => status);
    expect(ended.length).toBeGreaterThanOrEqual(60);
    expect(ended.filter(({ status }) => status !== 200)).toEqual([]);
  },
);

test('auto holds no normal request back while the vendor never refuses', async () => {
  const { start, clock } = await modelledSidecar({ rateLimit: 'auto' });
  const searches = Array.from({ length: 2000 }, () => start('/search'));
  await clock.advance(10);
  expect(searches.filter(({ took }) => took !== 10)).toEqual([]);
});
