import { runStorm } from '../../src/simulator/storm.ts';
import { afterwards } from '../support/cleanup.js';
import { call } from '../support/http.js';
import { launchCli, spawnSidecar, spawnSimulator } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';

// Long enough for each of the storm's five kinds of trouble, and for the recovery from the last.
test('no search fails in the storm, and the vendor is spared', async () => {
  const ports = ['--listen', '127.0.0.1:0', '--admin-listen', '127.0.0.1:0'];
  const { code, stdout } = await launchCli(['demo', '--storm', '--seed', '7', '--duration', '27s', ...ports]).exited;
  expect(new Set(stdout.match(/^ +storm .*/gm)).size).toBe(5);
  expect(stdout).toMatch(/^0 of 540 searches failed/m);
  const [, callsForEach, tokenCalls] = /saw ([\d.]+) calls for each search, and (\d+) token calls/.exec(stdout);
  expect(Number(callsForEach)).toBeGreaterThan(1.05);
  expect(Number(callsForEach)).toBeLessThanOrEqual(1.5);
  expect(Number(tokenCalls)).toBeLessThanOrEqual(18);
  expect(code).toBe(0);
}, 60_000);

test('through the storm, li_proxy_api_calls_total is what the API counts', async () => {
  const simulator = await runSimulator({ seed: 7 });
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_RATE_LIMIT: '200/s' });
  await sidecar.ready();
  // Nobody can know whether a call that is on its way as the port closes was read. So the port closes once none is.
  let [isQuiet, gusts] = [false, 0];
  const closePort = simulator.closePort.bind(simulator);
  simulator.closePort = async (seconds) => {
    isQuiet = true;
    await until(async () => (await sidecar.metric('li_proxy_requests_in_flight')) === 0);
    closePort(seconds);
    await until(async () => (await sidecar.metric('li_proxy_upstream_connections')) === 0);
    isQuiet = false;
  };
  const calm = new AbortController();
  afterwards(() => calm.abort());
  runStorm(simulator, calm.signal, () => gusts++);
  await times(4, async (app) => {
    const headers = app === 0 ? { Priority: 'u=7' } : {};
    for (let turn = 1; gusts < 5 || simulator.behaviour.tokenStatus; turn++) {
      if (!isQuiet) await call(sidecar.url + (turn % 20 ? '/search' : '/documents/forbidden'), { headers });
      await sleep(50);
    }
  });
  for (const [name, labels] of [
    ['retries', { reason: 'connect' }],
    ['retries', { reason: 'unavailable' }],
    ['replays'],
    ['test_calls'],
  ]) {
    expect(await sidecar.metric(`li_proxy_${name}_total`, labels)).toBeGreaterThan(0);
  }
  await sleep(500);
  expect(await sidecar.metric('li_proxy_api_calls_total')).toBe(simulator.counts.apiCalls);
}, 60_000);

test('the simulator runs the storm alone, for an app of your own', async () => {
  const simulator = await spawnSimulator(['--storm']);
  await until(() => simulator.stdout.includes('Storm: all tokens are revoked.'));
  simulator.child.kill('SIGTERM');
  expect((await simulator.exited).code).toBe(0);
});

test('the simulator closes its port on request, and opens it again', async () => {
  const simulator = await spawnSimulator();
  await call(`${simulator.url}/_simulator/close-port`, { method: 'POST', body: '{"seconds": 1}' });
  await until(() =>
    simulator.counts().then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    ),
  );
  expect(await until(() => simulator.counts().catch(() => false))).toMatchObject({ apiCalls: 0 });
});
