// Runs the install lines of docs/start.md with each npm, and then the installed command, far from this checkout.
import { createHash } from 'node:crypto';
import {
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { launch, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { commitAll, copyCheckout } from './support/checkout.js';
import { NODE_24, output, readSource } from './support/programs.js';

const PORTS = { LI_LISTEN: '127.0.0.1:0', LI_ADMIN_LISTEN: '127.0.0.1:0' };
const TIME_LIMIT = 300_000;

const BLOCKS = [...readSource('docs/start.md').matchAll(/```sh\n(.*?)```/gs)].map(([, lines]) => lines);
const [FROM_CLONE, FROM_GIT] = BLOCKS;
const [FROM_GIT_URL, GLOBALLY_FROM_GIT_URL] = FROM_GIT.split('\n');
const [FROM_TARBALL, TARBALL] = /npm install --global \.\/(\S+)/.exec(FROM_CLONE);
/** Many firms set this. The manual's lines must work with it. */
const NO_SCRIPTS = { npm_config_ignore_scripts: 'true' };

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
    npm_config_loglevel: 'notice',
    ...settings,
  };
  // An install fills every core, and the tests that run beside it have timers to meet.
  const run = (lines, cwd) => output('nice', ['sh', '-ec', lines], { cwd, env });
  expect(await run('npm --version', bin)).toMatch(new RegExp(`^${major}\\.`));
  return { run, prefix, command: join(prefix, 'bin/li-token-proxy') };
}

async function repository() {
  const source = await copyCheckout(tempFolder());
  return { url: pathToFileURL(source).href, ...(await commitAll(source)) };
}

/** The settings file and the status page each need a file of dist/lib. */
async function expectToWork(command, commit) {
  expect(await launch(command, ['--version']).exited).toMatchObject({ stderr: `commit ${commit}\n` });
  expect(readdirSync(dirname(realpathSync(command)))).toContain('sbom.cdx.json');
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'li.yaml'), `upstreamUrl: ${(await runSimulator()).url}`);
  const env = { ...SIMULATOR_CREDENTIALS, ...PORTS, LI_CONFIG: 'li.yaml' };
  const serve = launch(command, ['serve'], { cwd, env });
  const [, url, page] = await serve.printed(/"proxy":"([^"]+).*"admin":"([^"]+)/, 30_000);
  expect((await call(`${url}/search?q=huurrecht`)).json.Count).toBe(6);
  expect((await call(page)).text).toContain('Healthy');
  serve.child.kill('SIGTERM');
  expect(await serve.exited).toMatchObject({ code: 0 });
}

test.each([10, 11, 12])(
  'with npm %i it installs from a clone, and from the tarball that this leaves: offline, small, and without a warning',
  async (major) => {
    const [{ run, command }, { url, commit }, cwd] = [
      await shellWith(major, NO_SCRIPTS),
      await repository(),
      tempFolder(),
    ];
    const clone = join(cwd, 'li-token-proxy');
    await run(FROM_CLONE.replace('URL', url), cwd);
    expect(await run('git status --porcelain', clone)).toBe('');
    renameSync(join(clone, TARBALL), join(cwd, TARBALL));
    rmSync(clone, { recursive: true });
    await expectToWork(command, commit);

    const offline = await shellWith(major, { npm_config_offline: 'true', npm_config_cache: tempFolder() });
    expect(await offline.run(`exec 2>&1; ${FROM_TARBALL}`, cwd)).not.toMatch(/EBADENGINE|allowScripts/);
    const kibibytes = Number.parseInt(await offline.run('du -sk .', offline.prefix), 10);
    expect({ megabytes: (kibibytes * 1024) / 1e6 }).toHaveAtMost('megabytes', 10);
    const manifest = JSON.parse(readFileSync(join(offline.prefix, 'lib/node_modules/li-token-proxy/package.json')));
    const { version } = JSON.parse(readSource('package-lock.json')).packages['node_modules/express'];
    expect(manifest.bundledLibraries).toContain(`express@${version}`);
    await expectToWork(offline.command, commit);
  },
  TIME_LIMIT,
);

test(
  'npm pack leaves the file that it describes and npm publish would send, which installs, and npm run package keeps it',
  async () => {
    const [{ run, command }, clone] = [await shellWith(11), await copyCheckout(tempFolder())];
    const [{ filename, shasum }] = JSON.parse(await run('npm pack --json', clone));
    expect(await run('npm publish --dry-run --offline --registry http://127.0.0.1:1 2>&1', clone)).toContain(
      `shasum: ${shasum}`,
    );
    expect(await run('npm run package | tail -n 1', clone)).toBe(`${TARBALL}\n`);
    expect(
      createHash('sha1')
        .update(readFileSync(join(clone, filename)))
        .digest('hex'),
    ).toBe(shasum);

    const cwd = tempFolder();
    renameSync(join(clone, filename), join(cwd, filename));
    rmSync(clone, { recursive: true });
    await run(`npm install --global ./${filename}`, cwd);
    // This copy was no git repository.
    await expectToWork(command, 'unknown');
  },
  TIME_LIMIT,
);

describe.each([10, 11, 12])('with npm %i', (major) => {
  test(
    'a project installs it from a git URL, with the manifests and the chart',
    async () => {
      const [{ url, commit }, cwd] = [await repository(), tempFolder()];
      writeFileSync(join(cwd, 'package.json'), '{}');
      await (await shellWith(major, NO_SCRIPTS)).run(FROM_GIT_URL.replace('URL', url), cwd);
      const shipped = ['kubernetes/sidecar/patch.yaml', 'helm/li-token-proxy/templates/_sidecar.tpl'];
      expect(shipped.filter((path) => !existsSync(join(cwd, 'node_modules/li-token-proxy/config', path)))).toEqual([]);
      await expectToWork(join(cwd, 'node_modules/.bin/li-token-proxy'), commit);
    },
    TIME_LIMIT,
  );
});

// This route installs the libraries three times over, so it gets one npm.
test(
  'it installs globally from a git URL, and says so when --install-links is missing',
  async () => {
    const [{ run, command }, { url, commit }, cwd] = [
      await shellWith(11, NO_SCRIPTS),
      await repository(),
      tempFolder(),
    ];
    const line = GLOBALLY_FROM_GIT_URL.replace('URL', url);
    await expect(run(line.replace(' --install-links', ''), cwd)).rejects.toThrow('without --install-links');
    await run(line, cwd);
    await expectToWork(command, commit);
  },
  TIME_LIMIT,
);
