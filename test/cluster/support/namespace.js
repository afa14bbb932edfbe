import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { tempFolder } from '../../support/files.js';
import { SIMULATOR_CREDENTIALS } from '../../support/processes.js';
import { sleep } from '../../support/wait.js';
import { blockAt } from '../../system/support/manual.js';
import { KUBECTL, output } from '../../system/support/programs.js';
import { callApi, kubeconfigFor, openApi } from './api.js';

/** Long, because it costs time only when a test fails, and a pod may take a minute to start on a busy machine. */
const PATIENCE = 300_000;
const POLL_INTERVAL = 1500;
/** One for all tests, because kubectl keeps there what it has learned about the API. */
const HOME = tempFolder();

/** Repeats `check` until it stops throwing, and resolves to its result. At the end, its own failure is the test's. */
export async function eventually(check) {
  const deadline = performance.now() + PATIENCE;
  while (true) {
    try {
      return await check();
    } catch (error) {
      if (performance.now() > deadline) throw error;
    }
    await sleep(POLL_INTERVAL);
  }
}

class Namespace {
  name = `li-test-${randomBytes(4).toString('hex')}`;
  #path = `/api/v1/namespaces/${this.name}`;
  #env = { PATH: `${dirname(KUBECTL)}:${process.env.PATH}`, HOME, KUBECONFIG: kubeconfigFor(this.name) };

  async open() {
    const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
    await callApi('/api/v1/namespaces', 'POST', { metadata: { name: this.name, labels } });
    await eventually(() => this.get('serviceaccounts/default'));
  }

  close = () => callApi(this.#path, 'DELETE');

  /** Runs lines of shell, as a user whose current namespace this is. */
  shell = (lines, options) => output('bash', ['-ec', lines], { env: this.#env, ...options });

  apply = (manifest) => this.shell('kubectl apply -f -', { input: JSON.stringify(manifest) });

  /** `path` is that of a core object, such as pods/vendor. For another, give its group too, such as apps/v1. */
  async get(path, group) {
    return JSON.parse(await callApi(`${group ? `/apis/${group}/namespaces/${this.name}` : this.#path}/${path}`));
  }

  create = (kind, object) => callApi(`${this.#path}/${kind}`, 'POST', object);
  delete = (path) => callApi(`${this.#path}/${path}`, 'DELETE');

  /** Calls a port of a pod, through the API server. */
  callPod = (name, port, path, ...rest) => callApi(`${this.#path}/pods/${name}:${port}/proxy${path}`, ...rest);

  log = (pod, container) => callApi(`${this.#path}/pods/${pod}/log?container=${container}`);

  /** Once this has resolved, `whole` gets all that the container prints until it ends, also if its pod is deleted. */
  async followLog(pod, container) {
    const response = await openApi(`${this.#path}/pods/${pod}/log?container=${container}&follow=true`);
    return { whole: text(response).catch(({ message }) => `The log was cut: ${message}`) };
  }

  /** Makes the Secret with the manual's own command. */
  async createSecret(secret = SIMULATOR_CREDENTIALS.LI_CLIENT_SECRET) {
    const cwd = tempFolder();
    mkdirSync(join(cwd, 'secrets'));
    writeFileSync(join(cwd, 'secrets/client-id'), `${SIMULATOR_CREDENTIALS.LI_CLIENT_ID}\n`);
    writeFileSync(join(cwd, 'secrets/client-secret'), `${secret}\n`);
    await this.shell(blockAt('docker build').replace(/^docker .*\n/gm, ''), { cwd });
  }

  changeSecret = (stringData) => callApi(`${this.#path}/secrets/li-token-proxy`, 'PATCH', { stringData });

  /** What one would look at after a failure, before the namespace is gone. */
  describe = () =>
    this.shell(`kubectl get pods; kubectl events --types Warning | grep -v MissingClusterDNS || true
      for pod in $(kubectl get pods -o name); do kubectl logs $pod --all-containers --prefix --tail 8 2>&1 || true; done`);
}

/** A test in a namespace of its own, which enforces the restricted profile. These mostly wait, so several run at once. */
export function scenario(title, run) {
  const inNamespace = async () => {
    const namespace = new Namespace();
    await namespace.open();
    try {
      await run(namespace);
    } catch (error) {
      const state = await namespace.describe().catch(({ message }) => message);
      throw new Error(`${error.stack}\n\nThe namespace at that time:\n${state}`);
    } finally {
      await namespace.close();
    }
  };
  test.concurrent(title, inNamespace, 3 * PATIENCE);
}
