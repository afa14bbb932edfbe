import { existsSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { launch, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { copyCheckout } from './support/checkout.js';
import { output } from './support/programs.js';

const PORTS = { LI_LISTEN: '127.0.0.1:0', LI_ADMIN_LISTEN: '127.0.0.1:0' };

/** With the user's npm settings, but without what the surrounding `npm run` says about this checkout. */
function npm(cwd, ...args) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local)/.test(name));
  const env = { ...Object.fromEntries(inherited), npm_config_prefer_offline: 'true', npm_config_audit: 'false' };
  return output('npm', args, { cwd, env });
}

async function packed() {
  const source = await copyCheckout(tempFolder());
  symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'));
  return join(source, (await npm(source, 'pack', '--silent')).trim());
}

async function gitUrl() {
  const source = await copyCheckout(tempFolder());
  const git = (...args) =>
    output('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], { cwd: source });
  await git('init');
  await git('add', '.');
  await git('commit', '--message', 'All');
  return `git+${pathToFileURL(source)}`;
}

test.each([
  ['npm pack', packed],
  ['a git URL', gitUrl],
])(
  'installed from %s, demo and serve work',
  async (_from, makeSource) => {
    const cwd = tempFolder();
    writeFileSync(join(cwd, 'package.json'), '{}');
    await npm(cwd, 'install', await makeSource());
    const command = join(cwd, 'node_modules/.bin/li-token-proxy');
    expect(existsSync(join(cwd, 'node_modules/li-token-proxy/config/kubernetes/sidecar/patch.yaml'))).toBe(true);

    const demo = launch(command, ['demo'], { cwd, env: PORTS });
    const [, page] = await demo.printed(/The status page is at (\S+)/);
    expect(demo.stdout).toContain('search "huurrecht": 200 OK, 6 documents');
    expect((await call(page)).text).toContain('Healthy');
    demo.child.kill('SIGINT');
    expect(await demo.exited).toMatchObject({ code: 0 });

    const env = { ...SIMULATOR_CREDENTIALS, ...PORTS, LI_UPSTREAM_URL: (await runSimulator()).url };
    const serve = launch(command, ['serve'], { cwd, env });
    const [, url] = await serve.printed(/"proxy":"([^"]+)/);
    expect((await call(`${url}/documents/1001`)).json.Id).toBe('1001');
    serve.child.kill('SIGTERM');
    expect(await serve.exited).toMatchObject({ code: 0 });
  },
  240_000,
);
