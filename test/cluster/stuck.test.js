// Pods that get no token or have a bad setting: how they go on, and what the operator sees.
import { sleep } from '../support/wait.js';
import { render } from '../system/support/helm.js';
import { example } from '../system/support/kustomize.js';
import { blockAt, fromManual } from '../system/support/manual.js';
import { appPods, expectServed, readyPods } from './support/app.js';
import { eventually, scenario } from './support/namespace.js';
import { startVendor } from './support/neighbours.js';
import { startPrometheus } from './support/prometheus.js';
import { RECIPES, withHelm, withKustomize } from './support/recipes.js';

const [SHOW_LOGS, , CHECK] = blockAt('kubectl', 'docs/troubleshooting.md').replaceAll('YOUR-APP', 'my-app').split('\n');

/** Each installs the app, and resolves to the PodMonitor and the PrometheusRule that go with it. */
const MONITORED = {
  async Helm(...args) {
    return render((await withHelm(...args)).chart, fromManual('values.yaml, for monitoring'));
  },
  async Kustomize(...args) {
    await withKustomize(...args);
    return {
      PodMonitor: await example('monitoring', 'PodMonitor'),
      PrometheusRule: await example('monitoring', 'PrometheusRule'),
    };
  },
};

const drain = (namespace, { name }) =>
  namespace.create(`pods/${name}/eviction`, { apiVersion: 'policy/v1', kind: 'Eviction', metadata: { name } });
const scaleUp = (namespace) => namespace.shell('kubectl scale deployment/my-app --replicas 2');

for (const [name, event, addPod] of [
  ['Helm', 'scales up', scaleUp],
  ['Kustomize', 'is evicted', drain],
]) {
  scenario(`${name}: with always, a rejected app ${event}, and Prometheus alerts`, async (namespace) => {
    const vendor = await startVendor(namespace);
    await namespace.createSecret();
    const monitoring = await MONITORED[name](namespace, vendor, { settings: { startWithoutToken: 'always' } });
    const prometheus = await startPrometheus(namespace, monitoring);
    const expectAllScraped = () =>
      eventually(async () => {
        const targets = (await appPods(namespace)).map((pod) => ({
          job: 'li-token-proxy',
          pod: pod.name,
          health: 'up',
        }));
        expect((await prometheus.targets()).toSorted((a, b) => (a.pod < b.pod ? -1 : 1))).toEqual(targets);
      });
    const rejections = async () =>
      (await prometheus.alerts()).filter(({ labels }) => labels.alertname === 'LiProxyCredentialsRejected');
    const first = await expectServed(namespace);
    await expectAllScraped();
    expect(await rejections()).toEqual([]);

    await vendor.tell({ clientSecret: 'blocked' });
    await addPod(namespace, first);
    await readyPods(namespace, 1, [first]);
    await expectAllScraped();
    const firing = { state: 'firing', labels: { namespace: namespace.name, account: 'default' } };
    await eventually(async () => expect(await rejections()).toMatchObject([firing]));
  });
}

/** Resolves to the pod that a rollout has added, once the manual's first command gives `cause` for it. */
function stuckPod(namespace, old, cause) {
  return eventually(async () => {
    const pod = (await appPods(namespace)).find(({ name }) => name !== old.name);
    // Asking the API first spares the machine a kubectl for each look.
    expect(await pod.sidecarLog()).toMatch(cause);
    const lines = (await namespace.shell(SHOW_LOGS)).split('\n');
    expect(lines.filter((line) => line.includes(pod.name)).join('\n')).toMatch(cause);
    return pod;
  });
}

for (const name of ['Helm', 'Helm with a classic sidecar']) {
  scenario(
    `${name}: a wrong secret stops a rollout, the manual shows why, and mending it is enough`,
    async (namespace) => {
      const vendor = await startVendor(namespace);
      await namespace.createSecret();
      await RECIPES[name](namespace, vendor);
      const old = await expectServed(namespace);

      await namespace.changeSecret({ 'client-secret': 'wrong' });
      // The kubelet gives a new pod the Secret as it last heard of it.
      await sleep(2000);
      await namespace.shell('kubectl rollout restart deployment/my-app');
      const stuck = await stuckPod(namespace, old, /"cause":".*invalid_client.*credentials rejected/);
      if (name === 'Helm') {
        await expect(namespace.shell(CHECK.replace('YOUR-POD', stuck.name))).rejects.toThrow('invalid_client');
      }
      // Beyond the 10 s for which an outage would hold it.
      await sleep(12_000);
      expect((await appPods(namespace)).filter(({ isReady }) => isReady)).toMatchObject([{ name: old.name }]);
      expect(await old.askApp('/search')).toBe('200');

      await namespace.changeSecret({ 'client-secret': 'simulator-secret' });
      const [mended] = await readyPods(namespace, 1, [old]);
      expect({ name: mended.name, search: await mended.askApp('/search') }).toEqual({
        name: stuck.name,
        search: '200',
      });
      await namespace.shell('kubectl rollout status deployment/my-app --timeout 3m');
    },
  );
}

const BAD_SETTINGS = [
  ['Helm', { startWithoutToken: 'sometimes' }, /LI_START_WITHOUT_TOKEN.*sometimes.*outage.*always.*never/],
  ['Kustomize', { tokenFileMode: '416' }, /LI_TOKEN_FILE_MODE.*416.*such as 0600 or 0640/],
  ['Helm with a classic sidecar', { tokenFileMode: '0777' }, /LI_TOKEN_FILE_MODE.*0777.*such as 0600 or 0640/],
];

for (const [name, settings, message] of BAD_SETTINGS) {
  scenario(
    `${name}: a sidecar that exits on a bad setting leaves its message in the pod's status`,
    async (namespace) => {
      const vendor = await startVendor(namespace);
      await namespace.createSecret();
      await RECIPES[name](namespace, vendor, { settings });
      await eventually(async () => {
        const [{ name: pod, sidecar }] = await appPods(namespace);
        expect(sidecar.lastState.terminated).toMatchObject({ exitCode: 2, message: expect.stringMatching(message) });
        expect(await namespace.shell(`kubectl describe pod ${pod}`)).toMatch(message);
        expect(await namespace.shell(SHOW_LOGS)).toMatch(message);
      });
    },
  );
}
