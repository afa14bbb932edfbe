// Runs the install lines of docs/start.md with each npm, and then the installed command, far from this checkout.
import { existsSync, readdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { launch, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { copyCheckout } from './support/checkout.js';
import { NODE_24, output, readSource } from './support/programs.js';

const PORTS = { LI_LISTEN: '127.0.0.1:0', LI_ADMIN_LISTEN: '127.0.0.1:0' };
const TIME_LIMIT = 300_000;

const BLOCKS = [...readSource('docs/start.md').matchAll(/```sh\n(.*?)```/gs)].map(([, lines]) => lines);
const [FROM_CLONE, FROM_TARBALL] = BLOCKS;
const [FROM_GIT_URL, GLOBALLY_FROM_GIT_URL] = BLOCKS[2].split('\n');

/** A shell with one version of npm, whose global packages go to `prefix`. npm 12 does not run on Node 20. */
async function shellWith(major, settings) {
  const [bin, prefix] = [tempFolder(), tempFolder()];
  symlinkSync(join(ROOT, `.tools/npm${major}/bin/npm-cli.js`), join(bin, 'npm'));
  // The user's npm settings, but not what the surrounding `npm run` says about this checkout.
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local)/.test(name));
  const env = {
    ...Object.fromEntries(inherited),
    PATH: [bin, dirname(major < 12 ? process.execPath : NODE_24), process.env.PATH].join(':'),
    npm_config_prefix: prefix,
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
    ...settings,
  };
  // An install fills every core, and the tests that run beside it have timers to meet.
  const run = (lines, cwd) => output('nice', ['sh', '-ec', lines], { cwd, env });
  expect(await run('npm --version', bin)).toMatch(new RegExp(`^${major}\\.`));
  return { run, prefix, command: join(prefix, 'bin/li-token-proxy') };
}

async function repositoryUrl() {
  const source = await copyCheckout(tempFolder());
  const git = (...args) =>
    output('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], { cwd: source });
  await git('init');
  // The copy holds only what the checkout tracks or would track.
  await git('add', '--force', '.');
  await git('commit', '--message', 'All');
  return pathToFileURL(source).href;
}

/** The settings file and the status page each need a file of dist/lib. */
async function expectToWork(command) {
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'li.yaml'), `upstreamUrl: ${(await runSimulator()).url}`);
  const env = { ...SIMULATOR_CREDENTIALS, ...PORTS, LI_CONFIG: 'li.yaml' };
  const serve = launch(command, ['serve'], { cwd, env });
  const [, url, page] = await serve.printed(/"proxy":"([^"]+).*"admin":"([^"]+)/, 30_000);
  expect((await call(`${url}/documents/1001`)).json.Id).toBe('1001');
  expect((await call(page)).text).toContain('Healthy');
  serve.child.kill('SIGTERM');
  expect(await serve.exited).toMatchObject({ code: 0 });
}

/** Installs from a clone, and expects that to leave the clone as it was. */
async function installFromClone(major) {
  const [shell, cwd] = [await shellWith(major), tempFolder()];
  await shell.run(FROM_CLONE.replace('URL', await repositoryUrl()), cwd);
  const clone = join(cwd, 'li-token-proxy');
  expect(await shell.run('git status --porcelain', clone)).toBe('');
  return { ...shell, clone };
}

test.each([10, 11, 12])(
  'with npm %i it installs from a clone, and from the tarball that this leaves: offline, small, and without a warning',
  async (major) => {
    const [{ command, clone }, cwd] = [await installFromClone(major), tempFolder()];
    const tarball = readdirSync(clone).find((name) => name.endsWith('.tgz'));
    renameSync(join(clone, tarball), join(cwd, tarball));
    rmSync(clone, { recursive: true });
    await expectToWork(command);

    const offline = await shellWith(major, { npm_config_offline: 'true', npm_config_cache: tempFolder() });
    expect(await offline.run(`exec 2>&1; ${FROM_TARBALL}`, cwd)).not.toMatch(/EBADENGINE|allowScripts/);
    const kibibytes = Number.parseInt(await offline.run('du -sk .', offline.prefix), 10);
    expect({ megabytes: (kibibytes * 1024) / 1e6 }).toHaveAtMost('megabytes', 10);
    const manifest = JSON.parse(readFileSync(join(offline.prefix, 'lib/node_modules/li-token-proxy/package.json')));
    const { version } = JSON.parse(readSource('package-lock.json')).packages['node_modules/express'];
    expect(manifest.bundledLibraries).toContain(`express@${version}`);
    await expectToWork(offline.command);
  },
  TIME_LIMIT,
);

test(
  'packing that fails leaves package.json as it was, and packing to another folder gives the small package there',
  async () => {
    const [{ run }, clone] = [await shellWith(11), await copyCheckout(tempFolder())];
    symlinkSync(join(ROOT, 'node_modules'), join(clone, 'node_modules'));
    const pack = 'npm pack --silent --pack-destination out';
    await expect(run(pack.replace(' --silent', ''), clone)).rejects.toThrow(/ENOENT.*out/);
    expect(readFileSync(join(clone, 'package.json'), 'utf8')).toBe(readSource('package.json'));

    const manifest = await run(`mkdir out; tar -xOf "out/$(${pack})" package/package.json`, clone);
    expect(JSON.parse(manifest)).not.toHaveProperty('dependencies');
  },
  TIME_LIMIT,
);

describe.each([10, 11, 12])('with npm %i', (major) => {
  test(
    'a project installs it from a git URL, with the manifests and the chart',
    async () => {
      const cwd = tempFolder();
      writeFileSync(join(cwd, 'package.json'), '{}');
      await (await shellWith(major)).run(FROM_GIT_URL.replace('URL', await repositoryUrl()), cwd);
      const shipped = ['kubernetes/sidecar/patch.yaml', 'helm/li-token-proxy/templates/_sidecar.tpl'];
      expect(shipped.filter((path) => !existsSync(join(cwd, 'node_modules/li-token-proxy/config', path)))).toEqual([]);
      await expectToWork(join(cwd, 'node_modules/.bin/li-token-proxy'));
    },
    TIME_LIMIT,
  );
});

// This route installs the libraries three times over, so it gets one npm.
test(
  'it installs globally from a git URL, and says so when --install-links is missing',
  async () => {
    const [{ run, command }, cwd] = [await shellWith(11), tempFolder()];
    const line = GLOBALLY_FROM_GIT_URL.replace('URL', await repositoryUrl());
    await expect(run(line.replace(' --install-links', ''), cwd)).rejects.toThrow('without --install-links');
    await run(line, cwd);
    await expectToWork(command);
  },
  TIME_LIMIT,
);
