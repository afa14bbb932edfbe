import { readFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { helpFor } from '../../src/commands/help.ts';
import { COMMANDS } from '../../src/commands/table.ts';
import { ROOT, tempFile, tempFolder } from '../support/files.js';
import { call, connect, freePort, serve } from '../support/http.js';
import { launch, launchCli, runCli, SIMULATOR_CREDENTIALS, spawnSidecar } from '../support/processes.js';
import { accept, runSimulator, scriptedApi } from '../support/upstreams.js';
import { gate, sleep, until } from '../support/wait.js';

test('--version and --help need no settings, and each command has its own help', async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json')));
  const asked = [['--version'], ['--help'], ['serve', '--help'], ['help', 'wait']];
  const runs = await Promise.all(asked.map((args) => runCli(args)));
  expect(runs.map(({ code }) => code)).toEqual([0, 0, 0, 0]);
  const [printed, overview, serving, waiting] = runs.map(({ stdout }) => stdout);
  expect(printed).toBe(`${version}\n`);
  expect(runs[0].stderr).toMatch(/^commit ([0-9a-f]{7,12}|unknown)\n$/);
  expect(overview.match(/(?<=^ {2})\S+/gm)).toEqual(COMMANDS.map(({ name }) => name));
  expect(serving).toMatch(/--client-secret-file, LI_CLIENT_SECRET_FILE[\s\S]*default: localhost:8642/);
  expect(serving).not.toContain('--client-secret,');
  expect(waiting.match(/(?<=^ {2})--[\w-]+/gm)).toEqual(['--timeout', '--config', '--admin-listen']);
  expect(waiting.length).toBeLessThan(serving.length / 4);
});

test.each(COMMANDS)('the example of $name uses only flags that its help lists', (command) => {
  const [, example, rest] = /Example\n(.*)([\s\S]*)/.exec(helpFor(command));
  expect(example).toContain(`li-token-proxy ${command.name} --`);
  expect(rest.match(/(?<=^ {2})--[\w-]+/gm)).toEqual(expect.arrayContaining(example.match(/--[\w-]+/g)));
});

test.each([
  [[], /LI_CLIENT_ID is missing[\s\S]*LI_CLIENT_SECRET is missing/],
  [['srve'], /Unknown command.*serve/],
  [['simulator', '--token-lifetime', 'long'], /--token-lifetime is "long"/],
  [['wait', '--timeout=x'], /--timeout is "x"/],
  [['demo', '--upstream-url', 'http://127.0.0.1:1'], /not a flag of this command/],
])('%j exits 2 with the cause', async (args, cause) => {
  expect(await runCli(args)).toMatchObject({ code: 2, stderr: expect.stringMatching(cause) });
});

test.each(['LI_LISTEN', 'LI_ADMIN_LISTEN'])(
  'a taken port exits 1, naming it and %s, without a login',
  async (setting) => {
    const api = await scriptedApi();
    const env = { ...SIMULATOR_CREDENTIALS, LI_LISTEN: '0', LI_ADMIN_LISTEN: '0', LI_UPSTREAM_URL: api.url };
    const { port } = await serve(net.createServer());
    const { code, stderr } = await runCli([], { ...env, [setting]: `localhost:${port}` });
    expect({ code, stderr }).toEqual({
      code: 1,
      stderr: expect.stringMatching(new RegExp(`${port}.*taken.*${setting}`)),
    });
    expect(api.tokenCalls).toEqual([]);
  },
);

test('config shows each value with its source, and of a secret only a fingerprint', async () => {
  const env = {
    ...SIMULATOR_CREDENTIALS,
    LI_CONFIG: tempFile('li.yaml', 'subsite: X\n'),
    LI_REDIS_URL: 'redis://:MARK@localhost',
  };
  const { code, stdout } = await runCli(['config', '--log-level', 'debug'], env);
  expect(code).toBe(0);
  expect(stdout).toMatch(/LI_SUBSITE +X +\(file: subsite in .*li.yaml\)/);
  expect(stdout).toMatch(/LI_LOG_LEVEL +debug +\(flag: --log-level\)/);
  expect(stdout).toMatch(/LI_REFRESH_AT +0.5 +\(default\)/);
  expect(stdout).toMatch(/LI_CLIENT_SECRET +16 characters, sha256 [\da-f]{6} +\(environment/);
  expect(stdout).not.toMatch(/simulator-secret|MARK/);
});

test('config shows each duration as it was understood, and warns of one that looks like milliseconds', async () => {
  const env = { ...SIMULATOR_CREDENTIALS, LI_RETRY_TIMEOUT: '5000', LI_CONNECT_TIMEOUT: '.25' };
  const { code, stdout, stderr } = await runCli(['config'], env);
  expect(stdout).toMatch(/LI_RETRY_TIMEOUT +1h23m20s +\(environment/);
  expect(stdout).toMatch(/LI_CONNECT_TIMEOUT +250ms +\(environment/);
  expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringMatching(/^Warning: LI_RETRY_TIMEOUT.*5000ms/) });
});

test('serve starts with a duration that looks like milliseconds, and logs the warning', async () => {
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: (await runSimulator()).url, LI_RETRY_TIMEOUT: '5000' });
  await sidecar.ready();
  expect(sidecar.stdout).toMatch(/"level":"warn".*LI_RETRY_TIMEOUT is 5000.*5000ms/);
});

test('a request target that Node warns about does not reach standard error', async () => {
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: (await runSimulator()).url });
  const request = 'GET http://a:b/x?q=MARK HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n';
  for (const url of [sidecar.url, sidecar.adminUrl]) {
    expect(await connect(url, request).closed).toMatch(/^HTTP\/1.1 4/);
  }
  sidecar.child.kill('SIGTERM');
  const { stdout, stderr } = await sidecar.exited;
  expect(stdout + stderr).not.toContain('MARK');
});

test('config prints the settings that it has when others are missing or bad, and then the problems', async () => {
  const env = { LI_CLIENT_SECRET: 'MARK', LI_SUBSITE: 'X', LI_UPSTREAM_URL: 'ftp://u:MARK@a', LI_CA_FILE: '/no/such' };
  const { code, stdout, stderr } = await runCli(['config', '--retry-timeout', 'soon', '--nope'], env);
  expect(code).toBe(2);
  expect(stdout).toMatch(/LI_CLIENT_ID +\(not set\)\nLI_CLIENT_SECRET +4 characters/);
  expect(stdout).toMatch(/LI_SUBSITE +X +\(environment: LI_SUBSITE\)/);
  expect(stdout).toMatch(/LI_RETRY_TIMEOUT +\(not usable\) +\(flag: --retry-timeout\)/);
  expect(stdout).toMatch(/LI_RATE_LIMIT +off/);
  expect(stderr.match(/^ {2}- \S+/gm).map((line) => line.slice(4))).toEqual([
    '--nope',
    'LI_UPSTREAM_URL',
    '--retry-timeout',
    'LI_CA_FILE',
    'LI_CLIENT_ID',
  ]);
  expect(stdout + stderr).not.toContain('MARK');
});

test('serve answers fetch, logs JSON, exposes process metrics, and loads no optional feature', async () => {
  const report = "process.on('SIGUSR2', () => console.error(Object.keys(require.cache).join(' '), 'listed'));";
  const preload = tempFile('preload.cjs', report);
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: (await runSimulator()).url }, [
    process.execPath,
    '--require',
    preload,
  ]);
  expect((await (await fetch(`${sidecar.url}/search?q=ontslag`)).json()).Count).toBe(6);
  expect(await sidecar.metric('process_resident_memory_bytes')).toBeGreaterThan(0);
  await sidecar.printed(/token fetched.*\n/);
  expect(
    sidecar.stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).msg),
  ).toEqual(['listening', 'token fetched']);

  const libraries = async () => {
    sidecar.stderr = '';
    sidecar.child.kill('SIGUSR2');
    return (await sidecar.printed(/.*listed/))[0].match(/(?<=lib.)[\w-]+(?=\.cjs)/g) ?? [];
  };
  await sidecar.ready();
  expect((await call(`${sidecar.adminUrl}/status`)).json.health).toBe('healthy');
  expect(await libraries()).toEqual([]);
});

test('the demo shows searches succeed across a renewal, and its curl lines work', async () => {
  const demo = launchCli(['demo', '--listen', '0', '--admin-listen', '0'], { LI_CLIENT_SECRET: 'not for the demo' });
  await demo.printed(/Ctrl-C/);
  expect(demo.stdout).toMatch(/200 OK[\s\S]*trigger=scheduled[\s\S]*200 OK/);
  const lines = [...demo.stdout.matchAll(/curl (?:-X (POST) )?'?(http[^' \n]+)/g)];
  expect(lines).toHaveLength(4);
  expect(demo.stdout).toContain('li-token-proxy demo --storm');
  for (const [, method, url] of [...lines, ...lines]) expect((await call(url, { method })).status).toBe(200);
  demo.child.kill('SIGINT');
  expect((await demo.exited).code).toBe(0);
});

test('the demo says why it has moved when its usual port is taken', async () => {
  // If this fails, something else has the port, which serves as well.
  await serve(net.createServer(), 8642).catch(() => {});
  const demo = launchCli(['demo', '--admin-listen', '0']);
  const [, url] = await demo.printed(/localhost:8642: the port is taken.*\nSo the demo has moved to (\S+) /);
  expect((await call(`${url}/search`)).status).toBe(200);
});

test('the demo does not move from a port that it was given', async () => {
  const { port } = await serve(net.createServer());
  const { code, stdout, stderr } = await runCli(['demo', '--listen', `${port}`, '--admin-listen', '0']);
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining(`${port}: the port is taken`) });
  expect(stdout).not.toContain('has moved');
});

test('wait returns once the sidecar has started, and stop ends it', async () => {
  const address = { LI_ADMIN_LISTEN: `localhost:${await freePort()}` };
  expect(await runCli(['wait', '--timeout', '0'], address)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/No sidecar/),
  });
  expect((await runCli(['stop'], address)).code).toBe(1);

  const asked = gate();
  const api = await scriptedApi(accept, { onToken: asked.open });
  const waiting = launchCli(['wait'], address);
  const sidecar = await spawnSidecar({ ...address, LI_UPSTREAM_URL: api.url, LI_QUITQUITQUIT: 'yes' });
  await sleep(300);
  expect(waiting).toMatchObject({ isOver: false, stderr: '' });
  api.grant(await asked);
  expect((await waiting.exited).code).toBe(0);
  expect((await runCli(['stop'], address)).code).toBe(0);
  expect((await sidecar.exited).code).toBe(0);
});

describe('stopping', () => {
  async function withSlowRequest(env) {
    const arrived = gate();
    const api = await scriptedApi((req, res) => (req.url === '/slow' ? arrived.open(res) : accept(req, res)));
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: api.url, ...env });
    const slow = connect(sidecar.url, 'GET /slow HTTP/1.1\r\nHost: localhost\r\n\r\n');
    const idle = connect(sidecar.url, 'GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    connect(sidecar.url);
    await until(() => idle.received);
    const upstreamResponse = await arrived;
    sidecar.child.kill('SIGTERM');
    await sidecar.printed(/"stopping"/);
    return { sidecar, slow, idle, upstreamResponse };
  }

  test('SIGTERM lets a request in flight finish, and open connections do not hold up the exit', async () => {
    const { sidecar, slow, idle, upstreamResponse } = await withSlowRequest({ LI_SHUTDOWN_TIMEOUT: '1h' });
    await until(() =>
      call(sidecar.url).then(
        () => false,
        ({ code }) => code === 'ECONNREFUSED',
      ),
    );
    idle.socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    expect(await idle.closed).toMatch(/200 OK[\s\S]*200 OK[\s\S]*Connection: close/);
    upstreamResponse.end('x'.repeat(5e6));
    expect(await slow.closed).toMatch(/Connection: close/);
    expect(slow.received.length).toBeGreaterThan(5e6);
    expect((await sidecar.exited).code).toBe(0);
  });

  test('a request that outlasts LI_SHUTDOWN_TIMEOUT is cut and logged', async () => {
    const { sidecar, slow } = await withSlowRequest({ LI_SHUTDOWN_TIMEOUT: '200ms' });
    expect(await sidecar.exited).toMatchObject({ code: 1, stdout: expect.stringContaining('"cut":1') });
    expect(await slow.closed).toBe('');
  });

  test('a second signal ends the wait', async () => {
    const { sidecar } = await withSlowRequest({ LI_SHUTDOWN_DELAY: '1h', LI_SHUTDOWN_TIMEOUT: '1h' });
    await sleep(100);
    sidecar.child.kill('SIGTERM');
    expect(await sidecar.exited).toMatchObject({ code: 1, stdout: expect.stringContaining('"cut":1') });
  });

  test('during LI_SHUTDOWN_DELAY it is unready, but serves and renews', async () => {
    const simulator = await runSimulator({ tokenLifetime: 2 });
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_SHUTDOWN_DELAY: '3s' });
    await sidecar.ready();
    sidecar.child.kill('SIGTERM');
    await sidecar.printed(/"stopping"/);
    expect((await call(`${sidecar.adminUrl}/readyz`)).status).toBe(503);
    await sidecar.printed(/"stopping"[\s\S]*token fetched/);
    expect((await call(`${sidecar.url}/search`)).status).toBe(200);
    expect((await sidecar.exited).code).toBe(0);
  });
});

test('a secret from a pipe is read once, and does not block the sidecar later', async () => {
  const pipe = join(tempFolder(), 'pipe');
  await launch('mkfifo', [pipe]).exited;
  launch('sh', ['-c', 'echo simulator-secret > "$0"', pipe]);
  const simulator = await runSimulator({ tokenLifetime: 2 });
  await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_CLIENT_SECRET: '', LI_CLIENT_SECRET_FILE: pipe });
  await until(() => simulator.counts.tokensIssued === 3);
  expect(simulator.counts.tokenCalls).toBe(3);
});

test('frozen past the expiry, it does not send the dead token', async () => {
  const simulator = await runSimulator({ tokenLifetime: 1 });
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url });
  await sidecar.ready();
  sidecar.child.kill('SIGSTOP');
  const response = call(`${sidecar.url}/search`);
  await sleep(1200);
  sidecar.child.kill('SIGCONT');
  expect({ status: (await response).status, expiredTokens: simulator.counts.expiredTokens }).toEqual({
    status: 200,
    expiredTokens: 0,
  });
});
