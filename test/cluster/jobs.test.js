// Jobs end: with their work done if a token comes, and without it if none does.
import { editTemplate } from '../system/support/helm.js';
import { templateOf } from '../system/support/workload.js';
import { appPods, expectAppHeldBack, firstSearchOf, SERVED } from './support/app.js';
import { eventually, scenario } from './support/namespace.js';
import { outlastGrace, startVendor } from './support/neighbours.js';
import { ownWorkload, withHelm, withKustomize, withPlainYaml } from './support/recipes.js';

/** Each starts the Job `once`, with a deadline in seconds. */
const JOBS = {
  async 'a native sidecar, from Helm'(namespace, vendor, deadline) {
    const { containers } = templateOf(ownWorkload('cron-job.yaml')).spec;
    const job = `
apiVersion: batch/v1
kind: Job
metadata: { name: once }
spec:
  activeDeadlineSeconds: ${deadline}
  template:
    spec:
      restartPolicy: Never
      containers: ${JSON.stringify(containers)}
      initContainers: {{ include "li-token-proxy.container" . | nindent 8 }}
      volumes: {{ include "li-token-proxy.volumes" . | nindent 8 }}`;
    const change = (chart) => editTemplate(chart, /.*/s, job);
    await withHelm(namespace, vendor, { recipes: ['for jobs'], change });
  },
  async 'a native sidecar, from Kustomize'(namespace, vendor, deadline) {
    const workload = ownWorkload('cron-job.yaml');
    workload.spec.jobTemplate.spec.activeDeadlineSeconds = deadline;
    await withKustomize(namespace, vendor, { workload, recipe: 'for jobs' });
    await namespace.shell('kubectl create job once --from cronjob/my-app');
  },
  async 'a native sidecar, in plain YAML'(namespace, vendor, deadline) {
    const change = ({ spec }) => Object.assign(spec.jobTemplate.spec, { activeDeadlineSeconds: deadline });
    await withPlainYaml(namespace, vendor, { file: 'native/cron-job.yaml', change });
    await namespace.shell('kubectl create job once --from cronjob/li-example-nightly');
  },
  // This one ends without its deadline, after as many tries as it is allowed.
  async 'a classic sidecar'(namespace, vendor) {
    const change = ({ metadata, spec }) => {
      metadata.name = 'once';
      spec.backoffLimit = 0;
    };
    await withPlainYaml(namespace, vendor, { file: 'classic/job.yaml', change });
  },
};

const endOfJob = (namespace) =>
  eventually(async () => {
    const { conditions = [] } = (await namespace.get('jobs/once', 'batch/v1')).status;
    const ends = conditions.filter(({ type }) => ['Complete', 'Failed'].includes(type));
    expect(ends).toHaveLength(1);
    return ends[0];
  });

for (const [name, start] of Object.entries(JOBS)) {
  scenario(`a Job with ${name} ends when the credentials are wrong, without doing its work`, async (namespace) => {
    const vendor = await startVendor(namespace);
    await namespace.createSecret('wrong');
    // Time enough to be rejected, also on a busy machine.
    await start(namespace, vendor, 75);
    const isClassic = name.includes('classic');
    const reason = isClassic ? 'BackoffLimitExceeded' : 'DeadlineExceeded';
    expect(await endOfJob(namespace)).toMatchObject({ type: 'Failed', reason });
    expect(await vendor.counts()).toMatchObject({ tokensIssued: 0, apiCalls: 0 });
    expect((await vendor.counts()).tokenCalls).toBeGreaterThan(0);
    if (!isClassic) return eventually(async () => expect(await appPods(namespace)).toEqual([]));
    const [pod] = await appPods(namespace);
    expect(await pod.appLog()).toContain('Error: The sidecar got no token.');
    expect(await pod.sidecarLog()).toContain('credentials rejected');
  });

  scenario(`a Job with ${name} waits through an outage, and completes`, async (namespace) => {
    const vendor = await startVendor(namespace, { tokenStatus: 503 });
    await namespace.createSecret();
    await start(namespace, vendor, 3600);
    await outlastGrace(vendor);
    await expectAppHeldBack(namespace);
    await vendor.tell({ tokenStatus: null });
    expect(await endOfJob(namespace)).toMatchObject({ type: 'Complete' });
    const pods = await appPods(namespace);
    expect(pods).toMatchObject([{ sidecar: { state: { terminated: { exitCode: 0 } } } }]);
    expect(await firstSearchOf(pods[0])).toBe(SERVED);
  });
}

scenario('a Job with a classic sidecar ends when its app fails', async (namespace) => {
  const vendor = await startVendor(namespace, { apiStatus: 500 });
  await namespace.createSecret();
  await JOBS['a classic sidecar'](namespace, vendor);
  expect(await endOfJob(namespace)).toMatchObject({ type: 'Failed' });
  const ended = (exitCode) => ({ state: { terminated: { exitCode } } });
  expect(await appPods(namespace)).toMatchObject([{ app: ended(1), sidecar: ended(0) }]);
});
