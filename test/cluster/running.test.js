// What an app that is running lives through.
import { parse } from 'yaml';
import { READ_LAG } from '../support/traffic.js';
import { snippet } from '../system/support/manual.js';
import { templateOf } from '../system/support/workload.js';
import { appPods, expectServed, readyPods, SERVED } from './support/app.js';
import { IMAGES } from './support/images.js';
import { eventually, scenario } from './support/namespace.js';
import { MORE_CPU, startRedis, startUsers, startVendor } from './support/neighbours.js';
import { ownWorkload, RECIPES, withHelm, withKustomize } from './support/recipes.js';

const imageOf = (name) => ({ tag: IMAGES[name].split(':')[1] });

/** Replaces the pods `old` by running `change`. Each of their apps must be served to its end. Resolves to the new. */
async function rollOut(namespace, old, change) {
  const logs = await Promise.all(old.map((pod) => pod.followApp()));
  await change();
  for (const { whole } of logs) {
    const lines = (await whole).trim().split('\n');
    expect(lines.filter((line) => line !== SERVED)).toEqual(['Shutting down', 'Done']);
    expect(lines.slice(lines.indexOf('Shutting down'))).toContain(SERVED);
  }
  return readyPods(namespace, old.length, old);
}

scenario(
  'three replicas share a login and a rate limit in an upgrade, and again after a restart of Redis',
  async (namespace) => {
    const rateLimit = { requests: 6, seconds: (2000 - READ_LAG) / 1000 };
    const [vendor, redis] = await Promise.all([
      startVendor(namespace, { rateLimit }, MORE_CPU),
      startRedis(namespace, 'hunter2'),
    ]);
    await namespace.createSecret();
    await namespace.changeSecret({ 'redis-url': redis.url });
    // As the manual says, without the two lines for a client certificate.
    const values = parse(snippet('values.yaml, with settings').replace(/(.*\n){2}$/, ''));
    values['li-token-proxy'].settings.rateLimit = '6/2s';
    // A replica that is kept from Redis for a second carries on alone.
    Object.assign(values['li-token-proxy'], { image: imageOf('previous'), resources: MORE_CPU });
    const { upgrade } = await withHelm(namespace, vendor, { values: { ...values, replicaCount: 3 } });
    const expectRedis = (pods, value) =>
      eventually(async () => {
        for (const pod of pods)
          expect(await pod.askSidecar('/metrics')).toMatch(new RegExp(`^li_proxy_redis_up ${value}$`, 'm'));
      });
    const old = await readyPods(namespace, 3);
    expect(old).toMatchObject(Array(3).fill({ sidecar: { image: IMAGES.previous } }));
    await expectRedis(old, 1);
    // They would make up to 30 searches a second, ten times the limit.
    const users = await startUsers(namespace, 6);
    await users.expectAllServed(20);

    const pods = await rollOut(namespace, old, () => upgrade({ 'li-token-proxy': { image: imageOf('sidecar') } }));
    expect(pods).toMatchObject(Array(3).fill({ sidecar: { image: IMAGES.sidecar } }));
    await users.expectAllServed(20);
    expect(await vendor.counts()).toMatchObject({ tokenCalls: 1, rateLimited: 0 });

    // While Redis is away, each replica has the whole limit to itself. Redis then starts its own count from zero.
    await vendor.tell({ rateLimit: { ...rateLimit, requests: 4 * rateLimit.requests } });
    await redis.stop();
    await expectRedis(pods, 0);
    await users.expectAllServed(20);
    await redis.start();
    await expectRedis(pods, 1);
    await users.expectAllServed(20);
    await vendor.tell({ rateLimit });
    await users.expectAllServed(20);
    expect(await vendor.counts()).toMatchObject({ tokenCalls: 1, rateLimited: 0 });

    // They still renew as one.
    await vendor.revoke();
    await users.expectAllServed(20);
    expect(await vendor.counts()).toMatchObject({ tokenCalls: 2, rateLimited: 0 });
  },
);

scenario('a changed Secret is picked up with no restart and no failed request', async (namespace) => {
  const vendor = await startVendor(namespace);
  await namespace.createSecret();
  await withHelm(namespace, vendor);
  const pod = await expectServed(namespace);
  const users = await startUsers(namespace, 1);

  await vendor.tell({ clientSecret: 'changed', previousSecret: 'simulator-secret' });
  await namespace.changeSecret({ 'client-secret': 'changed' });
  await eventually(async () => expect(await pod.sidecarLog()).toMatch(/"trigger":"secret_changed".*token fetched/));
  // From here on, only the new secret gives a token.
  await vendor.tell({ previousSecret: null });
  await vendor.revoke();
  await users.expectAllServed();
  expect(await vendor.counts()).toMatchObject({ tokenCalls: 3, tokensIssued: 3 });
  expect(await appPods(namespace)).toMatchObject([{ name: pod.name, restarts: 0 }]);
});

for (const name of ['Helm', 'Helm with a classic sidecar']) {
  scenario(`${name}: a rolling update loses no request, nor one of an app that is shutting down`, async (namespace) => {
    const vendor = await startVendor(namespace, { apiDelay: 0.3 });
    await namespace.createSecret();
    await RECIPES[name](namespace, vendor, { values: { replicaCount: 2 } });
    const old = await readyPods(namespace, 2);
    const users = await startUsers(namespace);
    await rollOut(namespace, old, () => namespace.shell('kubectl rollout restart deployment/my-app'));
    await users.expectAllServed();
  });
}

scenario('a killed sidecar comes back, and the app is served again', async (namespace) => {
  const vendor = await startVendor(namespace);
  await namespace.createSecret();
  // Process 1 of a container cannot be killed from inside it. This lets the app's container do it.
  const workload = ownWorkload();
  Object.assign(templateOf(workload).spec, { shareProcessNamespace: true, securityContext: { runAsUser: 1000 } });
  await withKustomize(namespace, vendor, { workload });
  const pod = await expectServed(namespace);

  await pod.runInApp(`
    const fs = require('node:fs');
    const isSidecar = (pid) => fs.readFileSync('/proc/' + pid + '/cmdline', 'utf8').includes('cli.js');
    process.kill(fs.readdirSync('/proc').filter(Number).find(isSidecar), 'SIGKILL');`);
  const sidecar = { restartCount: 1, lastState: { terminated: { exitCode: 137 } } };
  await eventually(async () =>
    expect(await appPods(namespace)).toMatchObject([
      { name: pod.name, isReady: true, sidecar, app: { restartCount: 0 } },
    ]),
  );
  expect(await pod.askApp('/search')).toBe('200');
});

// The app runs as user 1000, and the sidecar as 65532.
const GROUP = { fsGroup: 2000 };
const volumes = [{ name: 'token', emptyDir: { medium: 'Memory' } }];
const volumeMounts = [{ name: 'token', mountPath: '/token' }];
const tokenFile = '/token/value';

function shareWithHelm(recipe, yaml) {
  const values = { podSecurityContext: GROUP, volumes, volumeMounts, 'li-token-proxy': { volumeMounts } };
  return (namespace, vendor) => RECIPES[recipe](namespace, vendor, { settings: { tokenFile }, values, yaml });
}

function shareWithKustomize(namespace, vendor) {
  const workload = ownWorkload();
  const { spec } = templateOf(workload);
  Object.assign(spec, { securityContext: GROUP, volumes });
  Object.assign(spec.containers[0], { volumeMounts });
  const settings = { tokenFile, tokenFileMode: '0640' };
  return RECIPES['Kustomize with exec probes'](namespace, vendor, { workload, settings, sidecar: { volumeMounts } });
}

const modeInHelm = (text) => `li-token-proxy: { settings: { tokenFileMode: ${text} } }`;
const SHARED = {
  'Helm and a bare 0640': shareWithHelm('Helm', modeInHelm('0640')),
  'Helm, a classic sidecar and "0640"': shareWithHelm('Helm with a classic sidecar', modeInHelm('"0640"')),
  'Kustomize, exec probes and "0640"': shareWithKustomize,
};

for (const [name, install] of Object.entries(SHARED)) {
  scenario(`with ${name}, an app under its own user reads the token file through the fsGroup`, async (namespace) => {
    const vendor = await startVendor(namespace);
    await namespace.createSecret();
    await install(namespace, vendor);
    const pod = await expectServed(namespace);
    const headers = { Authorization: `Bearer ${await pod.askApp('/token')}` };
    const search = `fetch('${vendor.url}/search', ${JSON.stringify({ headers })}).then(({ status }) => console.log(status))`;
    expect(await pod.runInApp(search)).toBe('200\n');
  });
}

scenario('by default that app cannot read the token file', async (namespace) => {
  const vendor = await startVendor(namespace);
  await namespace.createSecret();
  await shareWithHelm('Helm')(namespace, vendor);
  expect(await (await expectServed(namespace)).askApp('/token')).toBe('EACCES');
});
