// Checks the unit with systemd's own tools. No systemd is started, so the sandbox itself is not run.
import { symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT, tempFile } from '../support/files.js';
import { call } from '../support/http.js';
import { CLI, launch } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { output, readSource } from './support/programs.js';

const UNIT = 'config/systemd/li-token-proxy.service';
const setting = (key) => new RegExp(`^${key}=(.*)`, 'm').exec(readSource(UNIT))[1];
const verify = (path) => launch('systemd-analyze', ['verify', '--man=no', path]).exited;

// An unknown key is only a warning, so the exit code alone would let it pass.
test('systemd-analyze verify has nothing to say about the unit, and does about a misspelt key', async () => {
  expect(await verify(join(ROOT, UNIT))).toMatchObject({ code: 0, stderr: expect.not.stringContaining('li-token') });
  const misspelt = tempFile('li-token-proxy.service', readSource(UNIT).replace('ProtectHome', 'ProtectHomes'));
  expect((await verify(misspelt)).stderr).toMatch(/li-token.*ProtectHomes/);
});

test('systemd-analyze security rates its exposure at 1.5 of 10 or less', async () => {
  const report = await output('systemd-analyze', ['security', '--offline=true', '--no-pager', join(ROOT, UNIT)]);
  expect({ exposure: Number(/exposure level .*: ([\d.]+)/.exec(report)[1]), report }).toHaveAtMost('exposure', 1.5);
});

test('its command serves with the secret where systemd puts the credential, and stops with 0', async () => {
  const folder = dirname(tempFile(setting('LoadCredential').split(':')[0], 'simulator-secret\n'));
  symlinkSync(CLI, join(folder, 'li-token-proxy'));
  const [name, value] = setting('Environment').replace('%d', folder).split('=');
  const [program, ...args] = setting('ExecStart').split(' ');
  const env = {
    PATH: `${folder}:${dirname(process.execPath)}`,
    [name]: value,
    LI_CLIENT_ID: 'app@example.com',
    LI_UPSTREAM_URL: (await runSimulator()).url,
    LI_LISTEN: '127.0.0.1:0',
    LI_ADMIN_LISTEN: '127.0.0.1:0',
  };
  const service = launch(program, args, { env });
  const [, url] = await service.printed(/"proxy":"([^"]+)/);
  expect((await call(`${url}/documents/1001`)).json.Id).toBe('1001');
  service.child.kill('SIGTERM');
  expect(await service.exited).toMatchObject({ code: 0 });
});
