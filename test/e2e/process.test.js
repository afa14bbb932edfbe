// What an operator, a runtime or a log collector can do to the running process.
import { once } from 'node:events';
import { readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../../src/util/error-code.ts';
import { tempFile, tempFolder } from '../support/files.js';
import { call, freePort, keptAlive } from '../support/http.js';
import { onLinux } from '../support/on-linux.js';
import { CLI, launch, runCli, SIMULATOR_CREDENTIALS, spawnSidecar } from '../support/processes.js';
import { accept, scriptedApi } from '../support/upstreams.js';
import { gate, times, until } from '../support/wait.js';

const linesOf = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
/** Node as started by a shell line, in which "$@" stands for it. */
const underShell = (line) => ['sh', '-c', line, 'sh', process.execPath];

async function withRequestInFlight(nodeCommand) {
  const arrived = gate();
  const api = await scriptedApi((_req, res) => arrived.open(res));
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: api.url }, nodeCommand);
  return { sidecar, response: call(sidecar.url), held: await arrived };
}

test('SIGHUP and the user signals cut no request and open no debugger, and a preloaded handler still runs', async () => {
  const preload = tempFile('preload.cjs', "process.on('SIGUSR2', () => console.error('preloaded'));");
  // Were the debugger to open, it would be on a free port.
  const { sidecar, response, held } = await withRequestInFlight([
    process.execPath,
    '--inspect-port=0',
    '--require',
    preload,
  ]);
  for (const signal of ['SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGALRM']) {
    sidecar.child.kill(signal);
    await sidecar.printed(new RegExp(`"${signal}".*signal ignored`));
  }
  held.end('ok');
  expect((await response).text).toBe('ok');
  expect((await call(`${sidecar.adminUrl}/readyz`)).status).toBe(200);
  sidecar.child.kill('SIGTERM');
  expect(await sidecar.exited).toMatchObject({ code: 0, stderr: 'preloaded\n' });
});

test.each(['SIGQUIT', 'SIGXCPU'])('%s lets a request finish, and then stops it', async (signal) => {
  const { sidecar, response, held } = await withRequestInFlight();
  sidecar.child.kill(signal);
  await sidecar.printed(/"stopping"/);
  held.end('ok');
  expect({ text: (await response).text, exitCode: (await sidecar.exited).code }).toEqual({ text: 'ok', exitCode: 0 });
});

describe('the log', () => {
  /** Each refusal of a subsite is logged with the list of known ones, so a long name makes much log in few requests. */
  const WORDY = { LI_LOG_LEVEL: 'debug', LI_SUBSITE: 'x'.repeat(20_000) };
  const REFUSALS = 100;

  async function flood(url) {
    const responses = await times(REFUSALS, () => call(url, { headers: { 'X-SubSiteCode': 'other' } }));
    expect(responses.filter(({ status }) => status !== 400)).toEqual([]);
    expect((await call(url)).text).toBe('ok');
  }

  async function withStalledReader() {
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: (await scriptedApi()).url, ...WORDY });
    await sidecar.printed(/token fetched/);
    sidecar.child.stdout.pause();
    await flood(sidecar.url);
    await sidecar.printed(/not keeping up.*being dropped/);
    return sidecar;
  }

  test('a reader that stalls holds up no request, and learns later how many lines it missed', async () => {
    const sidecar = await withStalledReader();
    sidecar.child.stdout.resume();
    await until(() => sidecar.stdout.endsWith('"log lines were dropped"}\n'));
    const lines = linesOf(sidecar.stdout);
    const kept = lines.filter(({ msg }) => msg.startsWith('request')).length;
    // A refusal makes two lines, and the request after them makes one.
    expect(kept + lines.at(-1).dropped).toBe(2 * REFUSALS + 1);
    expect(sidecar.stdout.length).toBeLessThan(1.5 * 2 ** 20);
  });

  test('a reader that stalls does not hold up the exit', async () => {
    const sidecar = await withStalledReader();
    sidecar.child.kill('SIGTERM');
    const [code, signal] = await once(sidecar.child, 'exit');
    expect({ code, signal }).toEqual({ code: 0, signal: null });
    await sidecar.printed(/\d+ log lines were lost/);
  });

  test('the sidecar outlives its reader, and says so once on standard error', async () => {
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: (await scriptedApi()).url, LI_LOG_LEVEL: 'debug' });
    await sidecar.printed(/token fetched/);
    await once(sidecar.child.stdout.destroy(), 'close');
    for (let round = 0; round < 3; round++) expect((await call(sidecar.url)).status).toBe(200);
    sidecar.child.kill('SIGTERM');
    const { code, stderr } = await sidecar.exited;
    expect(code).toBe(0);
    expect(linesOf(stderr).map(({ msg, reason }) => `${msg}; ${reason}`)).toEqual([
      expect.stringMatching(/held back.*reader has gone/),
      expect.stringMatching(/5 log lines were lost/),
    ]);
  });

  /** The ports are chosen here, since the log that would name them cannot be read. */
  async function withShellLine(line, env) {
    const [LI_LISTEN, LI_UPSTREAM_URL] = [`127.0.0.1:${await freePort()}`, (await scriptedApi()).url];
    const [shell, ...args] = underShell(line);
    const settings = { ...SIMULATOR_CREDENTIALS, LI_LISTEN, LI_ADMIN_LISTEN: '127.0.0.1:0', LI_UPSTREAM_URL, ...env };
    const run = launch(shell, [...args, CLI], { env: settings });
    return Object.assign(run, { url: `http://${LI_LISTEN}` });
  }

  onLinux('a full disk is named on standard error, and stops neither requests nor the exit', async () => {
    const sidecar = await withShellLine('exec "$@" > /dev/full');
    await sidecar.printed(/disk is full \(ENOSPC\)/);
    expect((await call(sidecar.url)).text).toBe('ok');
    sidecar.child.kill('SIGTERM');
    expect((await sidecar.exited).code).toBe(0);
  });

  test('when a full file has room again, the log goes on where it stopped, also in the middle of a line', async () => {
    const LOG = join(tempFolder(), 'log');
    // The unit is 512 or 1024 bytes, depending on the shell.
    const sidecar = await withShellLine('ulimit -f 1; exec "$@" >> "$LOG"', { LOG, LI_LOG_LEVEL: 'debug' });
    await until(() => call(sidecar.url).catch(() => false));
    await until(async () => (await call(sidecar.url)) && sidecar.stderr.includes('EFBIG'));
    const before = readFileSync(LOG, 'utf8');
    truncateSync(LOG);
    sidecar.child.kill('SIGTERM');
    await sidecar.exited;
    const after = readFileSync(LOG, 'utf8');
    const lines = linesOf(before + after.slice(0, after.indexOf('\n')));
    expect(lines.length).toBe(before.split('\n').length);
  });

  onLinux('a command whose output is lost on a full disk fails', async () => {
    const [shell, ...args] = underShell('exec "$@" > /dev/full');
    const { code, stderr } = await launch(shell, [...args, CLI, '--version']).exited;
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('ENOSPC') });
  });
});

describe('with few file descriptors', () => {
  const withLimit = async (limit, api, ...flags) => {
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: api.url }, [
      ...underShell(`ulimit -n ${limit}; exec "$@"`),
      ...flags,
    ]);
    await sidecar.printed(/token fetched/);
    return sidecar;
  };

  onLinux('an app that never closes a connection is served, and the log and the page say that it leaks', async () => {
    const sidecar = await withLimit(256, await scriptedApi());
    const responses = [];
    while (responses.length < 400) responses.push((await call(sidecar.url, { agent: keptAlive() })).text);
    expect(responses).toEqual(Array(400).fill('ok'));
    expect(sidecar.stdout).toContain('an app leaks connections');
    expect(sidecar.stdout).not.toContain('out of file descriptors');
    expect((await call(`${sidecar.adminUrl}/status`)).json).toMatchObject({
      summary: expect.stringContaining('An app has been leaking connections'),
      parts: { app: 'notice' },
    });
  });

  onLinux('busy connections leave room for the API and the probes, and so does a leak at the admin port', async () => {
    const release = gate();
    const api = await scriptedApi((req, res) => release.then(() => accept(req, res)));
    const sidecar = await withLimit(128, api);
    const calls = times(150, () => call(sidecar.url).then(({ status }) => status, codeOf));
    await sidecar.printed(/all are busy/);
    for (let round = 0; round < 100; round++) {
      expect((await call(`${sidecar.adminUrl}/livez`, { agent: keptAlive() })).status).toBe(200);
    }
    const { fromApps } = linesOf(sidecar.stdout).find(({ msg }) => msg.startsWith('few file descriptors'));
    release.open();
    expect((await calls).filter((outcome) => outcome === 200)).toHaveLength(fromApps);
    expect(sidecar.stdout).not.toContain('EMFILE');
  });

  test('it is logged once if something else uses them up, and that passes', async () => {
    const hoard = `const fs = require('node:fs'), held = [];
      process.on('SIGUSR2', () => {
        if (held.length > 0) return held.splice(0).forEach((fd) => fs.closeSync(fd));
        try { for (;;) held.push(fs.openSync(__filename)); } catch {}
      });`;
    const sidecar = await withLimit(128, await scriptedApi(), '--require', tempFile('hoard.cjs', hoard));
    sidecar.child.kill('SIGUSR2');
    const [line] = await sidecar.printed(/.*out of file descriptors.*/);
    expect(JSON.parse(line)).toMatchObject({
      level: 'error',
      code: 'EMFILE',
      ...(process.platform === 'linux' && { limit: 128 }),
      advice: expect.stringContaining('ulimit -n'),
    });
    sidecar.child.kill('SIGUSR2');
    await until(async () => (await call(sidecar.url).catch(() => ({}))).text === 'ok');
    expect(sidecar.stdout.match(/out of file descriptors/g)).toHaveLength(1);
  });
});

test('the first log line, the status page and the metrics name the commit that --version does', async () => {
  const [, commit] = /commit (\w+)/.exec((await runCli(['--version'])).stderr);
  const sidecar = await spawnSidecar({ LI_PRIORITY: 'background' });
  await sidecar.printed(/LI_RATE_LIMIT is off/);
  expect(JSON.parse(sidecar.stdout.split('\n')[0])).toMatchObject({ msg: 'listening', commit });
  expect((await call(sidecar.adminUrl)).text).toContain(`(commit ${commit})`);
  expect(await sidecar.metric('li_proxy_build_info', { commit })).toBe(1);
});
