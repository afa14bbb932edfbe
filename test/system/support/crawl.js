import { afterwards } from '../../support/cleanup.js';
import { call, keptAlive } from '../../support/http.js';
import { times, until } from '../../support/wait.js';

/** A job whose workers each fetch one document after another. `stop()` resolves to the responses that were not 200. */
export function crawl({ url }, workers, headers = {}) {
  const agent = keptAlive();
  const failures = [];
  let [isRunning, fetched] = [true, 0];
  const working = times(workers, async () => {
    while (isRunning && failures.length < 1000) {
      const { status } = await call(`${url}/documents/${fetched++}`, { agent, headers }).catch(() => ({}));
      if (status !== 200) failures.push(status);
    }
  });
  const stop = () => {
    isRunning = false;
    return working.then(() => failures);
  };
  afterwards(() => void stop());
  return { stop };
}

/** The settings of the two sidecars that `searchBesideJob` expects. */
export const [PERSON, JOB] = [{}, { LI_PRIORITY: 'background' }].map((own) => ({ LI_RATE_LIMIT: '20/2s', ...own }));

/** Lets a job fill the limit, and resolves to the most of its calls that went out while one of three searches waited. */
export async function searchBesideJob(api, person, jobsSidecar) {
  // A process is slow with its first request, and the job's calls would pass it before it had reached the queue.
  await call(`${person.url}/warm`);
  const job = crawl(jobsSidecar, 16);
  const overtaken = [];
  for (const calls of [20, 30, 40]) {
    await until(() => api.requests.length >= calls);
    const before = api.requests.length;
    expect((await call(`${person.url}/search`)).status).toBe(200);
    overtaken.push(api.requests.findLastIndex(({ url }) => url === '/search') - before);
  }
  expect(await job.stop()).toEqual([]);
  return Math.max(...overtaken);
}
