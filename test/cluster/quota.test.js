// What a crawl costs in a pod with the real memory limit, and how a Job shares the quota with an app.
import { templateOf } from '../system/support/workload.js';
import { appPods, expectServed } from './support/app.js';
import { eventually, scenario } from './support/namespace.js';
import { MORE_CPU, startRedis, startVendor } from './support/neighbours.js';
import { ownWorkload, withHelm, withKustomize } from './support/recipes.js';

/** A program that fetches `count` documents with 32 workers, and prints how many got each status. */
const crawlOf = (count) => `
  const statuses = {};
  let next = 0;
  const work = async () => {
    while (next < ${count}) {
      const answer = await fetch('http://localhost:8642/documents/' + next++);
      await answer.json();
      statuses[answer.status] = (statuses[answer.status] ?? 0) + 1;
    }
  };
  Promise.all(Array.from({ length: 32 }, work)).then(() => console.log(JSON.stringify(statuses)));`;

const metricOf = async (pod, series) =>
  Number(
    (await pod.askSidecar('/metrics'))
      .split('\n')
      .find((line) => line.startsWith(series))
      ?.split(' ')[1],
  );

scenario('under the shipped memory limit, a crawl costs one call for each document', async (namespace) => {
  const vendor = await startVendor(namespace, { endless: true, pieceDelay: 0.1 });
  await namespace.createSecret();
  await withKustomize(namespace, vendor);
  const pod = await expectServed(namespace);
  const { spec } = await namespace.get(`pods/${pod.name}`);
  expect(spec.initContainers[0].resources.limits).toEqual({ memory: '512Mi' });
  const before = (await vendor.counts()).apiCalls;
  expect(JSON.parse(await pod.runInApp(crawlOf(192)))).toEqual({ 200: 192 });
  expect((await vendor.counts()).apiCalls - before).toBe(192);
  expect(await metricOf(pod, 'li_proxy_upstream_connections')).toBeLessThanOrEqual(40);
});

scenario("a Job from the manual's recipe gives way to a Deployment", async (namespace) => {
  const [vendor, redis] = await Promise.all([
    startVendor(namespace, { endless: true, rateLimit: { requests: 100, seconds: 60 } }),
    startRedis(namespace, 'hunter2'),
  ]);
  await namespace.createSecret();
  await namespace.changeSecret({ 'redis-url': redis.url });
  const sharing = { settings: { rateLimit: '100/min' }, secret: { keys: { redisUrl: 'redis-url' } } };
  await withHelm(namespace, vendor, { values: { 'li-token-proxy': { ...sharing, resources: MORE_CPU } } });
  const app = await expectServed(namespace);

  const workload = ownWorkload('cron-job.yaml');
  workload.metadata.name = 'crawl';
  Object.assign(templateOf(workload).spec.containers[0], {
    command: ['/nodejs/bin/node'],
    args: ['-e', crawlOf(2000)],
  });
  const settings = { rateLimit: '100/min', redisUrlFile: '/etc/li-token-proxy/redis-url' };
  // A sidecar that is kept from Redis for a second logs in alone.
  const sidecar = { resources: MORE_CPU };
  await withKustomize(namespace, vendor, { workload, settings, sidecar, recipe: 'for a batch job' });
  await namespace.shell('kubectl create job once --from cronjob/crawl');
  const job = await eventually(async () => {
    const pod = (await appPods(namespace)).find(({ name }) => name.startsWith('once'));
    expect(await metricOf(pod, 'li_proxy_background_queue_length')).toBeGreaterThan(20);
    return pod;
  });

  // Unmarked, the job would have used the minute's calls by now.
  await eventually(async () => expect((await vendor.counts()).apiCalls).toBeGreaterThan(15));
  for (let search = 0; search < 5; search++) expect(await app.askApp('/search')).toBe('200');
  expect(await metricOf(app, 'li_proxy_queue_wait_seconds_sum')).toBeLessThan(10);
  expect(await metricOf(job, 'li_proxy_api_calls_total{account="default",priority="background"}')).toBeGreaterThan(10);
  expect(JSON.parse(await app.askSidecar('/status')).accounts[0].pacing.quotas[0].usedByOthers).toBeGreaterThan(5);
  expect(await vendor.counts()).toMatchObject({ tokenCalls: 1, rateLimited: 0 });
});
