// A real Vault and its agent write the credentials, with the templates of docs/kubernetes.md. Vault's injector is not
// run: the agent's configuration is made here from the same annotations, and it logs in with a token.
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { ROOT, tempFile, tempFolder } from '../support/files.js';
import { call, freePort } from '../support/http.js';
import { launch, spawnSidecar } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { fromManual } from './support/manual.js';

const VAULT = join(ROOT, '.tools/vault/bin/vault');
const ROOT_TOKEN = 'made-up';
const PATIENCE = 30_000;

const { podAnnotations, 'li-token-proxy': chart } = fromManual('values.yaml, for Vault');
const FILES = [chart.settings.clientIdFile, chart.settings.clientSecretFile].map((path) => basename(path));
const annotation = (kind, file) => podAnnotations[`vault.hashicorp.com/agent-inject-${kind}-${file}`];

async function runVault() {
  const address = `127.0.0.1:${await freePort()}`;
  const flags = ['-dev', '-dev-no-store-token', `-dev-root-token-id=${ROOT_TOKEN}`, `-dev-listen-address=${address}`];
  await launch(VAULT, ['server', ...flags], { env: { HOME: tempFolder() } }).printed(/Root Token/, PATIENCE);
  const url = `http://${address}`;
  const write = (data) =>
    call(`${url}/v1/${annotation('secret', FILES[0])}`, {
      method: 'POST',
      headers: { 'X-Vault-Token': ROOT_TOKEN },
      body: JSON.stringify({ data }),
    });
  // A new key-value engine refuses writes for a moment.
  return { url, store: (data) => until(async () => (await write(data)).status === 200) };
}

/** Resolves to the paths of the id and the secret, once the agent has written both. */
async function runAgent(vault) {
  const folder = tempFolder();
  const config = {
    vault: { address: vault.url },
    auto_auth: { method: [{ type: 'token_file', config: { token_file_path: tempFile('token', ROOT_TOKEN) } }] },
    template_config: { static_secret_render_interval: '1s' },
    template: FILES.map((file) => ({ destination: join(folder, file), contents: annotation('template', file) })),
  };
  launch(VAULT, ['agent', '-config', tempFile('agent.json', JSON.stringify(config))], { env: { HOME: folder } });
  const paths = config.template.map(({ destination }) => destination);
  await until(() => paths.every((path) => existsSync(path)), PATIENCE);
  return paths;
}

async function setUp() {
  const [simulator, vault] = await Promise.all([runSimulator(), runVault()]);
  await vault.store({ id: 'app@example.com', secret: 'simulator-secret' });
  const [idFile, secretFile] = await runAgent(vault);
  const sidecar = await spawnSidecar({
    LI_UPSTREAM_URL: simulator.url,
    LI_CLIENT_ID: '',
    LI_CLIENT_SECRET: '',
    LI_CLIENT_ID_FILE: idFile,
    LI_CLIENT_SECRET_FILE: secretFile,
  });
  await sidecar.ready();
  const search = async () => (await call(`${sidecar.url}/search?q=huurrecht`)).status;
  const revokeTokens = () => call(`${simulator.url}/_simulator/revoke`, { method: 'POST' });
  return { simulator, vault, sidecar, secretFile, search, revokeTokens };
}

import.meta.jest.setTimeout(4 * PATIENCE);

test('credentials that change in Vault are used without a restart, and no search fails meanwhile', async () => {
  const { simulator, vault, search, revokeTokens } = await setUp();
  const [id, secret] = ['next@example.com', 'k+e/y="<&>'];
  Object.assign(simulator.behaviour, { clientId: id, clientSecret: secret });
  await vault.store({ id, secret });
  const statuses = new Set();
  await until(async () => statuses.add(await search()) && simulator.counts.tokensIssued === 2, PATIENCE);
  await revokeTokens();
  statuses.add(await search());
  expect([...statuses]).toEqual([200]);
});

test('after a field is renamed in Vault, the sidecar says so, and logs in with the secret that it had', async () => {
  const { simulator, vault, sidecar, secretFile, search, revokeTokens } = await setUp();
  await vault.store({ id: 'app@example.com', key: 'simulator-secret' });
  await sidecar.printed(/LI_CLIENT_SECRET_FILE.*unusable/, PATIENCE);
  expect(readFileSync(secretFile, 'utf8')).toBe('<no value>\n');
  await revokeTokens();
  expect(await search()).toBe(200);
  expect(simulator.counts.tokensIssued).toBe(2);
});
