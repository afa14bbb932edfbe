// The pods around the app: the vendor, the app's users and Redis.
import { sleep } from '../../support/wait.js';
import { IMAGES } from './images.js';
import { eventually } from './namespace.js';

export const RESTRICTED = {
  runAsNonRoot: true,
  allowPrivilegeEscalation: false,
  capabilities: { drop: ['ALL'] },
  seccompProfile: { type: 'RuntimeDefault' },
};

/** A busy node divides its CPU by the pods' requests. Those in a test whose timing counts ask for more. */
export const SOME_CPU = { requests: { cpu: '10m' } };
export const MORE_CPU = { requests: { cpu: '120m' } };

/** Starts a pod of one container, and resolves to its address once it listens on `port`. */
export async function startPod(namespace, name, port, container, spec = {}) {
  const readinessProbe = { tcpSocket: { port }, periodSeconds: 1, timeoutSeconds: 10 };
  const containers = [{ name, securityContext: RESTRICTED, readinessProbe, resources: SOME_CPU, ...container }];
  await namespace.create('pods', { metadata: { name, labels: { pod: name } }, spec: { containers, ...spec } });
  return eventually(async () => {
    const { status } = await namespace.get(`pods/${name}`);
    expect(status.containerStatuses).toMatchObject([{ ready: true }]);
    return status.podIP;
  });
}

export async function startVendor(namespace, behaviour = {}, resources = SOME_CPU) {
  const container = { image: IMAGES.sidecar, args: ['simulator', '--listen', ':8644'], resources };
  const address = await startPod(namespace, 'vendor', 8644, container);
  const control = (...args) => namespace.callPod('vendor', 8644, ...args);
  const vendor = {
    url: `http://${address}:8644`,
    counts: async () => JSON.parse(await control('/_simulator')),
    tell: (changes) => control('/_simulator', 'POST', changes),
    revoke: () => control('/_simulator/revoke', 'POST'),
  };
  await vendor.tell(behaviour);
  return vendor;
}

/** Waits until a sidecar has tried to log in, and then beyond the 10 s after which an app may start without a token. */
export async function outlastGrace(vendor) {
  await eventually(async () => expect((await vendor.counts()).tokenCalls).toBeGreaterThan(0));
  await sleep(14_000);
}

/** Users who keep searching through the Service of the app from Helm. */
export async function startUsers(namespace, count = 2) {
  const { clusterIP } = (await namespace.get('services/my-app')).spec;
  const args = ['/nodejs/bin/node', '/pods/users.mjs', `http://${clusterIP}:8080`, `${count}`];
  await startPod(namespace, 'users', 8080, { image: IMAGES.app, args });
  const outcomes = async () => JSON.parse(await namespace.callPod('users', 8080, '/'));
  const total = async () => Object.values(await outcomes()).reduce((sum, each) => sum + each, 0);

  /** Lets them make `more` searches, and expects that none has failed since they began. */
  async function expectAllServed(more = 10) {
    const wanted = (await total()) + more;
    await eventually(async () => expect(await total()).toBeGreaterThanOrEqual(wanted));
    expect(await outcomes()).toEqual({ 200: expect.any(Number) });
  }
  await expectAllServed(1);
  return { expectAllServed };
}

/** A Redis behind a Service, by address, since a cluster may have no DNS. It keeps nothing over a restart. */
export async function startRedis(namespace, password) {
  const args = ['/usr/bin/redis-server', '--requirepass', password, '--save', ''];
  const spec = { selector: { pod: 'redis' }, ports: [{ port: 6379 }] };
  const service = JSON.parse(await namespace.create('services', { metadata: { name: 'redis' }, spec }));
  const start = () => startPod(namespace, 'redis', 6379, { image: IMAGES.servers, args, resources: MORE_CPU });
  await start();
  return {
    url: `redis://:${password}@${service.spec.clusterIP}:6379`,
    start,
    async stop() {
      await namespace.delete('pods/redis');
      await eventually(() => expect(namespace.get('pods/redis')).rejects.toThrow('got 404'));
    },
  };
}
