// The ways to add the sidecar, and when each lets the app start.
import { fromManual } from '../system/support/manual.js';
import { sidecarOf, templateOf } from '../system/support/workload.js';
import { appPods, expectAppHeldBack, expectServed, firstSearchOf, readyPods, SERVED } from './support/app.js';
import { IMAGES } from './support/images.js';
import { eventually, scenario } from './support/namespace.js';
import { outlastGrace, startPod, startVendor } from './support/neighbours.js';
import { ownWorkload, RECIPES, withHelm, withKustomize } from './support/recipes.js';

for (const [name, install] of Object.entries(RECIPES)) {
  scenario(
    `${name}: with never, the app waits through an outage, and its first search is served`,
    async (namespace) => {
      const vendor = await startVendor(namespace, { tokenStatus: 503 });
      await namespace.createSecret();
      await install(namespace, vendor, { settings: { startWithoutToken: 'never' } });
      await outlastGrace(vendor);
      await expectAppHeldBack(namespace);

      await vendor.tell({ tokenStatus: null });
      await expectServed(namespace);
    },
  );

  scenario(`${name}: with always, the app starts though the vendor rejects the account`, async (namespace) => {
    const vendor = await startVendor(namespace, { clientSecret: 'blocked' });
    await namespace.createSecret();
    await install(namespace, vendor, { settings: { startWithoutToken: 'always' } });
    const [pod] = await readyPods(namespace);
    expect(await firstSearchOf(pod)).toMatch(/^The search got 503/);
    expect(await pod.sidecarLog()).toContain('credentials rejected');
    expect(pod.restarts).toBe(0);
  });
}

scenario(
  'by default the app starts in an outage, and the exec probe does not depend on the vendor',
  async (namespace) => {
    const vendor = await startVendor(namespace, { tokenStatus: 503, tokenLifetime: 5 });
    await namespace.createSecret();
    await RECIPES['Kustomize with exec probes'](namespace, vendor);
    const [pod] = await readyPods(namespace);
    expect(await firstSearchOf(pod)).toBe('The search got 503 token_unavailable');
    await vendor.tell({ tokenStatus: null });
    await eventually(async () => expect(await pod.askApp('/search')).toBe('200'));

    await vendor.tell({ clientSecret: 'blocked' });
    await eventually(async () => expect(await pod.askApp('/search')).toBe('503 credentials_rejected'));
    const { command } = sidecarOf(await namespace.get('deployments/my-app', 'apps/v1')).livenessProbe.exec;
    const probe = `kubectl exec ${pod.name} -c li-token-proxy -- ${command.join(' ')}`;
    await expect(namespace.shell(probe)).resolves.toBe('');
    await expect(namespace.shell(`${probe} --admin-listen :1`)).rejects.toThrow('No sidecar answers');
    expect(await appPods(namespace)).toMatchObject([{ restarts: 0 }]);
  },
);

const GUARANTEED = { requests: { cpu: '100m', memory: '128Mi' }, limits: { cpu: '100m', memory: '128Mi' } };

scenario('a pod from Helm or Kustomize stays in the class Guaranteed, and is served', async (namespace) => {
  const vendor = await startVendor(namespace);
  await namespace.createSecret();
  await withHelm(namespace, vendor, { recipes: ['with a CPU limit'], values: { resources: GUARANTEED } });
  const fromHelm = await expectServed(namespace);
  await namespace.shell('helm uninstall my-app');

  const workload = ownWorkload();
  templateOf(workload).spec.containers[0].resources = GUARANTEED;
  await withKustomize(namespace, vendor, { recipe: 'with a CPU limit', workload });
  const [fromKustomize] = await readyPods(namespace, 1, [fromHelm]);
  expect(await firstSearchOf(fromKustomize)).toBe(SERVED);
  expect([fromHelm, fromKustomize].map(({ status }) => status.qosClass)).toEqual(['Guaranteed', 'Guaranteed']);
});

scenario(
  'the recipe for Vault is served from the files that its annotations ask for, without the Secret',
  async (namespace) => {
    const vendor = await startVendor(namespace);
    const annotations = Object.keys(fromManual('values.yaml, for Vault').podAnnotations);
    const files = annotations.flatMap((name) => /agent-inject-template-(.*)/.exec(name)?.[1] ?? []);
    const stored = { 'client-id': 'app@example.com\n', 'client-secret': 'simulator-secret\n' };
    const data = Object.fromEntries(files.map((file) => [file, stored[file]]));
    await namespace.create('configmaps', { metadata: { name: 'injected' }, data });
    const injected = {
      volumes: [{ name: 'injected', configMap: { name: 'injected' } }],
      volumeMounts: [{ name: 'injected', mountPath: '/vault/secrets' }],
    };
    await withHelm(namespace, vendor, { recipes: ['for Vault'], values: { 'li-token-proxy': injected } });
    await expectServed(namespace);
  },
);

scenario('the namespaces of these tests refuse a pod outside the restricted profile', async (namespace) => {
  const container = { image: IMAGES.app, securityContext: {} };
  await expect(startPod(namespace, 'lax', 8080, container)).rejects.toThrow(/violates PodSecurity.*restricted/);
});
