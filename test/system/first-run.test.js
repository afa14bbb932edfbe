// Runs the commands of docs/first-run.md, against the vendors that the simulator can play.
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { CLI, launch, SIMULATOR_CREDENTIALS, spawnSimulator } from '../support/processes.js';
import { until } from '../support/wait.js';
import { blockAt } from './support/manual.js';
import { readSource } from './support/programs.js';

const PAGE = 'docs/first-run.md';
const SURPRISES = [...readSource(PAGE).matchAll(/^\| `([^`]+)` \|.*\| `(--[^`]+)` \|$/gm)].map(([, seen, flags]) => [
  flags,
  seen,
]);

/** Runs a block of the page in a shell that has the command installed. The shell gives way to it, so it can be killed. */
function run(block, { url }, env) {
  const folder = tempFolder();
  writeFileSync(join(folder, 'li-token-proxy'), `#!/bin/sh\nexec "${process.execPath}" "${CLI}" "$@"\n`);
  chmodSync(join(folder, 'li-token-proxy'), 0o755);
  const settings = {
    ...SIMULATOR_CREDENTIALS,
    LI_UPSTREAM_URL: url,
    LI_LISTEN: '127.0.0.1:0',
    LI_ADMIN_LISTEN: '127.0.0.1:0',
  };
  return launch('bash', ['-c', `exec env ${block}`], {
    env: { PATH: `${folder}:${process.env.PATH}`, ...settings, ...env },
  });
}
const check = (simulator, env) => run(blockAt('li-token-proxy check', PAGE), simulator, env).exited;

test('the check passes against the usual vendor', async () => {
  expect(await check(await spawnSimulator())).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('It answered 200'),
  });
});

test('the page lists five surprises', () => {
  expect(SURPRISES).toHaveLength(5);
});

test.each(SURPRISES)('against a simulator with %s, the check fails with "%s"', async (flags, seen) => {
  expect(await check(await spawnSimulator(flags.split(' ')))).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(seen),
  });
});

test('a version at the end of LI_UPSTREAM_URL satisfies a vendor that needs one', async () => {
  const simulator = await spawnSimulator(['--quirk', 'needs-version']);
  expect(await check(simulator, { LI_UPSTREAM_URL: `${simulator.url}/v2` })).toMatchObject({ code: 0 });
});

test.each([
  ['a sliding window', [], 25],
  ['a fixed window without Retry-After', ['--limit-kind', 'fixed', '--retry-after', 'false'], 25],
  ['a token bucket', ['--limit-kind', 'bucket', '--burst', '12'], 12],
])('with auto, the status gives the quota of %s', async (_kind, flags, servedInMinute) => {
  const simulator = await spawnSimulator(['--rate-limit', '25/h', ...flags]);
  const sidecar = run(blockAt('LI_RATE_LIMIT=auto', PAGE), simulator);
  const [, url, adminUrl] = await sidecar.printed(/"proxy":"([^"]+)","admin":"([^"]+)"/, 30_000);
  for (let count = 0; count < 30; count++) call(`${url}/search?q=${count}`).catch(() => {});
  await until(async () => (await call(`${adminUrl}/status`)).json.accounts[0].requests.succeeded === servedInMinute);
  await sidecar.printed(/the API asked for a pause/);

  const { stdout } = await run(blockAt('curl', PAGE).replace('localhost:8643', adminUrl), simulator).exited;
  expect(JSON.parse(stdout)).toMatchObject({ servedInMinute });
  expect((await call(adminUrl)).text).toContain(`${servedInMinute} in a minute`);
});
