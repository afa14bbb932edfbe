import { secretVolume } from '../support/files.js';
import { runCli, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runCluster, runMember, runSentinels } from '../support/redis.js';
import { runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { manualAcl } from './support/manual-acl.js';
import { FIVE_A_MINUTE, findings, gaugesAre, SHARED, spend, startReplicas, usageOf } from './support/sharing.js';

import.meta.jest.setTimeout(60_000);

const password = 'MARK/a+b@c $d%2F';
const ROTATED = 'MARK%/new+@';

/** Each gives the URL, and the servers that ask for the password. */
const TOPOLOGIES = {
  async 'one server'() {
    const server = await runMember([], { password });
    return { url: server.url, servers: [server] };
  },
  async 'a cluster'() {
    const { nodes } = await runCluster({ size: 2, password });
    return { url: nodes[0].url, servers: nodes };
  },
  async Sentinel() {
    const { master, sentinels, hosts } = await runSentinels({ password, sentinelPassword: password });
    return { url: `redis+sentinel://${hosts}/main`, servers: [master, ...sentinels] };
  },
};

test.each(Object.keys(TOPOLOGIES))('with %s, replicas log in again when the file is rotated', async (topology) => {
  const { url, servers } = await TOPOLOGIES[topology]();
  const volume = secretVolume({ password });
  const env = { ...FIVE_A_MINUTE, LI_REDIS_PASSWORD_FILE: volume.path('password') };
  const { api, replicas } = await startReplicas([url, url], env);
  await gaugesAre(1, replicas);
  await spend(api, replicas.slice(0, 1));

  // An open connection outlives its password. Only a refusal shows that the new one is tried, so the file goes first.
  volume.update({ password: ROTATED });
  await gaugesAre(0, replicas);
  expect((await replicas[0].logged('Redis is unavailable')).advice).toContain('LI_REDIS_PASSWORD');
  const status = (await replicas[0].admin('/status')).text;
  for (const server of servers) server.cli('ACL', 'SETUSER', 'default', `>${ROTATED}`);
  await gaugesAre(1, replicas);

  expect(await spend(api, replicas)).toEqual(SHARED);
  expect(status + JSON.stringify(replicas.map(({ logs }) => logs))).not.toContain('MARK');
});

test('a rotation that Redis is ready for is no outage', async () => {
  const redis = await runMember([], { password });
  const volume = secretVolume({ password });
  const { replicas } = await startReplicas([redis.url], { LI_REDIS_PASSWORD_FILE: volume.path('password') });
  const connection = () => /^id=(\d+) .*cmd=eval/m.exec(redis.cli('CLIENT', 'LIST'))?.[1];
  const first = await until(connection);
  redis.cli('ACL', 'SETUSER', 'default', `>${ROTATED}`);
  volume.update({ password: ROTATED });
  await until(() => (connection() ?? first) !== first);
  expect(replicas[0].lines('Redis is unavailable')).toEqual([]);
});

test('the user in the URL goes with it', async () => {
  const redis = await runMember([], { password: 'admin' });
  redis.cli('ACL', 'SETUSER', 'sidecar', 'on', `>${password}`, ...manualAcl());
  const url = redis.url.replace('//', '//sidecar@');
  expect(await usageOf([url, url], { LI_REDIS_PASSWORD: password })).toEqual(SHARED);
  expect(await findings(redis.url, { LI_REDIS_PASSWORD: password })).toMatch(/WRONGPASS.*LI_REDIS_PASSWORD/);
});

test('a rotation that the URL overrules draws a warning', async () => {
  const redis = await runMember([], { password });
  const url = redis.url.replace('//', `//:${encodeURIComponent(password)}@`);
  const volume = secretVolume({ password });
  const env = { LI_REDIS_PASSWORD_FILE: volume.path('password') };
  const [replica] = (await startReplicas([url], env)).replicas;
  expect(replica.lines('holds a different password')).toEqual([]);
  volume.update({ password: ROTATED });
  expect(await replica.logged('holds a different password')).toMatchObject({ level: 'warn' });
  expect(await findings(url, env)).toBe('ok Redis');
});

test.each([
  ['check', /WRONGPASS.*LI_REDIS_PASSWORD/],
  ['config', /^LI_REDIS_PASSWORD +\d+ characters/m],
])('%s names the setting, and does not print it', async (command, expected) => {
  const [redis, simulator] = [await runMember([], { password }), await runSimulator()];
  const env = { LI_UPSTREAM_URL: simulator.url, LI_REDIS_URL: redis.url, LI_REDIS_PASSWORD: ROTATED };
  const { stdout, stderr } = await runCli([command], { ...SIMULATOR_CREDENTIALS, ...env });
  expect(stdout).toMatch(expected);
  expect(stdout + stderr).not.toContain('MARK');
});
