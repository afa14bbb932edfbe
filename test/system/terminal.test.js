// The sidecar on a real pseudo-terminal, which Node cannot make and Python can.
import { tempFile } from '../support/files.js';
import { call, freePort } from '../support/http.js';
import { CLI, launch, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { scriptedApi } from '../support/upstreams.js';
import { gate, times, until } from '../support/wait.js';

/** Runs a command on a terminal that nobody reads. A line on standard input closes the terminal, or sends SIGTERM. */
const TERMINAL = `
import os, pty, signal, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execv(sys.argv[1], sys.argv[1:])
if sys.stdin.readline() == "close\\n":
    os.close(terminal)
else:
    os.kill(pid, signal.SIGTERM)
print("exit", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
`;

async function onTerminal(api) {
  const [url, adminUrl] = [`http://127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
  const ports = { LI_LISTEN: new URL(url).host, LI_ADMIN_LISTEN: new URL(adminUrl).host };
  const env = { ...SIMULATOR_CREDENTIALS, ...ports, LI_UPSTREAM_URL: api.url, LI_LOG_LEVEL: 'debug' };
  const run = launch('python3', [tempFile('terminal.py', TERMINAL), process.execPath, CLI], { env });
  const readiness = async () => (await call(`${adminUrl}/readyz`).catch(() => ({}))).status;
  await until(async () => (await readiness()) === 200);
  return Object.assign(run, { url, readiness });
}

test('a terminal that is paused holds up neither requests nor the exit', async () => {
  const sidecar = await onTerminal(await scriptedApi());
  // A terminal holds some tens of KiB, and each request logs about 80 bytes.
  for (let round = 0; round < 100; round++) await times(20, () => call(sidecar.url));
  sidecar.child.stdin.end('stop\n');
  expect((await sidecar.exited).stdout).toBe('exit 0\n');
});

test('when its terminal closes, it finishes the request in flight and exits', async () => {
  const arrived = gate();
  const sidecar = await onTerminal(await scriptedApi((_req, res) => arrived.open(res)));
  const response = call(sidecar.url);
  const held = await arrived;
  sidecar.child.stdin.end('close\n');
  await until(async () => (await sidecar.readiness()) === 503);
  held.end('ok');
  expect({ text: (await response).text, stdout: (await sidecar.exited).stdout }).toEqual({
    text: 'ok',
    stdout: 'exit 0\n',
  });
});
