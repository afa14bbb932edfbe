// Looks at the pods that have the sidecar.
import { eventually } from './namespace.js';

export const SIDECAR = 'li-token-proxy';
export const SERVED = 'The search got 200';

const statusesOf = ({ initContainerStatuses = [], containerStatuses = [] }) => [
  ...initContainerStatuses,
  ...containerStatuses,
];

function viewOf(namespace, { metadata: { name }, spec, status }) {
  const appName = spec.containers.at(-1).name;
  const statusOf = (container) => statusesOf(status).find((each) => each.name === container);
  return {
    name,
    status,
    isReady: status.conditions?.some((each) => each.type === 'Ready' && each.status === 'True') ?? false,
    restarts: statusesOf(status).reduce((sum, { restartCount }) => sum + restartCount, 0),
    sidecar: statusOf(SIDECAR),
    app: statusOf(appName),
    sidecarLog: () => namespace.log(name, SIDECAR),
    appLog: () => namespace.log(name, appName),
    followApp: () => namespace.followLog(name, appName),
    askApp: (path) => namespace.callPod(name, 8080, path),
    askSidecar: (path) => namespace.callPod(name, 8643, path),
    /** Runs JavaScript in the app's container. */
    runInApp: (input) => namespace.shell(`kubectl exec -i ${name} -c ${appName} -- /nodejs/bin/node`, { input }),
  };
}

export async function appPods(namespace) {
  const hasSidecar = ({ spec }) => (spec.initContainers ?? spec.containers)[0].name === SIDECAR;
  return (await namespace.get('pods')).items.filter(hasSidecar).map((pod) => viewOf(namespace, pod));
}

/** Waits until there are just `count` pods, apart from those in `others`, and all are ready. */
export function readyPods(namespace, count = 1, others = []) {
  return eventually(async () => {
    const pods = (await appPods(namespace)).filter(({ name }) => !others.some((other) => other.name === name));
    expect(pods.map(({ isReady }) => ({ isReady }))).toEqual(Array(count).fill({ isReady: true }));
    return pods;
  });
}

/** A pod's status can lag, so that it may not name the app yet. The app's first search would show an early start too. */
export async function expectAppHeldBack(namespace) {
  const states = (await appPods(namespace)).map(({ app }) => app?.state ?? { waiting: {} });
  expect(states).toMatchObject([{ waiting: {} }]);
}

/** The line in which an app tells how its very first search went. */
export const firstSearchOf = (pod) =>
  eventually(async () => {
    const log = await pod.appLog();
    expect(log).toContain('The search got');
    return /The search got.*/.exec(log)[0];
  });

/** Waits for one ready pod whose app was served from its first search on, with no restart. */
export async function expectServed(namespace) {
  const [pod] = await readyPods(namespace);
  expect({ search: await firstSearchOf(pod), restarts: pod.restarts }).toEqual({ search: SERVED, restarts: 0 });
  return pod;
}
