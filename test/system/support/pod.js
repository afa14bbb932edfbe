import { secretVolume } from '../../support/files.js';
import { call } from '../../support/http.js';
import { SIMULATOR_CREDENTIALS } from '../../support/processes.js';
import { until } from '../../support/wait.js';
import { podNetwork, runAsProcess } from './as-process.js';

export const templateOf = ({ spec }) => (spec.jobTemplate?.spec ?? spec).template;
export const containersOf = (workload) => {
  const { initContainers = [], containers } = templateOf(workload).spec;
  return [...initContainers, ...containers];
};
export const sidecarOf = (workload) => containersOf(workload).find(({ name }) => name === 'li-token-proxy');

/** Starts a workload's sidecar as its manifest says, with the Secret that docs/kubernetes.md has users make. */
export async function startPod(workload, upstream, clientSecret = SIMULATOR_CREDENTIALS.LI_CLIENT_SECRET) {
  const network = await podNetwork();
  const secret = secretVolume({ 'client-id': SIMULATOR_CREDENTIALS.LI_CLIENT_ID, 'client-secret': clientSecret });
  const { volumes } = templateOf(workload).spec;
  const isTheSecret = ({ name }) => volumes.find((each) => each.name === name).secret?.secretName === 'li-token-proxy';

  const run = ({ command, args, env = [], volumeMounts = [] }) => {
    const given = Object.fromEntries(env.map(({ name, value }) => [name, value]));
    const mounts = Object.fromEntries(volumeMounts.filter(isTheSecret).map((each) => [each.mountPath, secret.folder]));
    const container = {
      entrypoint: command,
      args,
      env: { ...network.defaults, ...given, LI_UPSTREAM_URL: upstream.url },
    };
    return runAsProcess(container, { ...network.places, ...mounts });
  };
  const container = sidecarOf(workload);
  const sidecar = run(container);

  /** The status that one of the sidecar's probes gets; 0 without an answer. */
  const probe = (name) => {
    const { path, port } = container[name].httpGet;
    const address = network.places[`:${container.ports.find((each) => each.name === port).containerPort}`];
    if (!address) throw new Error(`Nothing listens on the port of the ${name}.`);
    return call(`http://${address}${path}`).then(
      ({ status }) => status,
      () => 0,
    );
  };

  /** Starts the app when the kubelet would: after a native sidecar's startup probe, or after postStart. */
  const startApp = async () => {
    if (container.restartPolicy === 'Always') await until(async () => (await probe('startupProbe')) === 200);
    const hook = container.lifecycle?.postStart.exec;
    if (hook) expect(await run({ ...container, ...hook }).exited).toMatchObject({ code: 0 });
    return run(containersOf(workload).find(({ name }) => name === 'app'));
  };
  return { ...network, sidecar, secret, probe, startApp };
}
