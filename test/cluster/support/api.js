// The API of the named cluster. One kubectl passes all calls on, since starting one for each would fill the machine.
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { cleanUp } from '../../support/cleanup.js';
import { tempFile, tempFolder } from '../../support/files.js';
import { open } from '../../support/http.js';
import { launch } from '../../support/processes.js';
import { KUBECTL, output } from '../../system/support/programs.js';
import { namedCluster } from './named-cluster.js';

const { env } = process;
const socketPath = join(tempFolder(), 'api');
let kubeconfig;

beforeAll(async () => {
  const view = ['config', 'view', '--context', namedCluster().context, '--minify', '--flatten', '--output', 'json'];
  kubeconfig = JSON.parse(await output(KUBECTL, view, { env }));
  const args = ['proxy', '--unix-socket', socketPath, '--kubeconfig', kubeconfigFor('default')];
  await launch(KUBECTL, args, { env }).printed(/Starting to serve/, 60_000);
}, 120_000);

afterAll(cleanUp, 120_000);

/** A file that knows only the named cluster, with `namespace` as the current one. */
export function kubeconfigFor(namespace) {
  const [{ name, context }] = kubeconfig.contexts;
  return tempFile(
    'kubeconfig',
    JSON.stringify({ ...kubeconfig, contexts: [{ name, context: { ...context, namespace } }] }),
  );
}

/** Resolves at the head of the response, and rejects if that is an error. */
export async function openApi(path, method = 'GET', body = undefined) {
  const headers = { 'Content-Type': method === 'PATCH' ? 'application/merge-patch+json' : 'application/json' };
  const response = await open(`http://localhost${path}`, { socketPath, method, headers, body: JSON.stringify(body) });
  if (response.statusCode < 300) return response;
  throw new Error(`${method} ${path} got ${response.statusCode}: ${await text(response)}`);
}

export const callApi = async (...args) => text(await openApi(...args));
