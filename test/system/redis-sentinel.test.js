import { certificate } from '../support/certificate.js';
import { freePort } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { runSentinels } from '../support/redis.js';
import { steadyTraffic } from '../support/traffic.js';
import { runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { manualAcl } from './support/manual-acl.js';
import {
  AMPLE,
  FIVE_A_MINUTE,
  findings,
  gaugesAre,
  loginsAfterRevocation,
  SHARED,
  spend,
  startReplicas,
  usageOf,
  withCertificate,
} from './support/sharing.js';

import.meta.jest.setTimeout(90_000);

test.each([
  ['is killed', ({ master }) => master.kill()],
  ['freezes', ({ master }) => master.signal('SIGSTOP')],
  [
    'is replaced on request',
    ({ master, sentinels }) => {
      // Sentinel then cannot demote the old master, so the replicas have to leave it while it still takes writes.
      master.cli('ACL', 'SETUSER', 'default', '-slaveof', '-replicaof');
      expect(sentinels[0].cli('SENTINEL', 'FAILOVER', 'main')).toBe('OK');
    },
  ],
])('when the master %s no request fails, and the token and the rate limit are kept', async (_how, failOver) => {
  const group = await runSentinels();
  const { master, replica: standIn } = group;
  const url = `redis+sentinel://${group.hosts}/main`;
  const simulator = await runSimulator();
  const { replicas } = await startReplicas([url, url], AMPLE, simulator);
  const other = await startReplicas([url, url], FIVE_A_MINUTE);
  await spend(other.api, other.replicas.slice(0, 1));
  await until(() => standIn.keys().length === master.keys().length);

  const traffic = steadyTraffic(replicas);
  await failOver(group);
  // Sentinel cuts the connections of the node that it promotes, so that node is asked only afterwards.
  await group.sentinels[0].run.printed(/\+switch-master/, 30_000);
  await until(() => standIn.cli('CLIENT', 'LIST').match(/cmd=eval/g)?.length === 4, 30_000);
  await gaugesAre(1, [...replicas, ...other.replicas]);
  expect(await traffic.stop()).toEqual([]);
  expect(await spend(other.api, other.replicas)).toEqual(SHARED);
  await startReplicas([url], {}, simulator);
  expect(simulator.counts.tokenCalls).toBe(1);
  expect(await loginsAfterRevocation(simulator, replicas)).toBe(1);
});

test('the built sidecar passes over Sentinels that are away or frozen, outlives the last, and stops cleanly', async () => {
  const { sentinels, hosts } = await runSentinels({ count: 2 });
  const simulator = await runSimulator();
  const { replicas } = await startReplicas([`redis+sentinel://localhost:${sentinels[1].port}/main`], {}, simulator);
  sentinels[0].signal('SIGSTOP');
  const LI_REDIS_URL = `redis+sentinel://127.0.0.1:${await freePort()},${hosts}/main`;
  const built = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_REDIS_URL });
  await built.ready();
  expect(simulator.counts.tokenCalls).toBe(1);

  for (const sentinel of sentinels) await sentinel.kill();
  expect(await loginsAfterRevocation(simulator, [...replicas, built])).toBe(1);
  built.child.kill('SIGTERM');
  expect(await built.exited).toMatchObject({ code: 0, stderr: '', stdout: expect.not.stringContaining('unavailable') });
});

test('TLS, a password for both Sentinel and master, and a database', async () => {
  const tls = await certificate(['localhost']);
  const { master, hosts } = await runSentinels({ tls, password: 'p@ss', sentinelPassword: 'p@ss' });
  const url = `rediss+sentinel://:p%40ss@${hosts}/main/3`;
  const env = withCertificate(tls);
  expect(await usageOf([url, url], env)).toEqual(SHARED);
  expect(master.cli('INFO', 'keyspace').match(/^db\d+/gm)).toEqual(['db3']);
  expect(await findings(url)).toMatch(/Sentinel: .*SELF_SIGNED/);
  expect(await findings(url.replace('p%40ss', 'wrong'), env)).toMatch(/Sentinel refuses the login/);
});

test("the manual's ACL is enough, behind Sentinels with no login or with the manual's", async () => {
  const { master, sentinels, hosts } = await runSentinels({ password: 'admin' });
  master.cli('ACL', 'SETUSER', 'sidecar', 'on', '>secret', ...manualAcl());
  const url = `redis+sentinel://sidecar:secret@${hosts}/main`;
  expect(await usageOf([url, url])).toEqual(SHARED);
  expect(await findings(url.replace('secret', 'wrong'))).toMatch(/WRONGPASS/);

  const rights = ['allchannels', '+sentinel|master', '+sentinel|replicas', '+sentinel|sentinels', '+psubscribe'];
  sentinels[0].cli('ACL', 'SETUSER', 'sidecar', 'on', '>secret', ...rights);
  sentinels[0].cli('ACL', 'SETUSER', 'default', '-@all', '+acl');
  expect(await usageOf([url, url])).toEqual(SHARED);
  sentinels[0].cli('ACL', 'SETUSER', 'sidecar', '-psubscribe');
  expect(await findings(url)).toMatch(/Sentinel refuses the login.*PSUBSCRIBE/);
});

test("check names a URL that is wrong for this Sentinel, and reads the master's policy", async () => {
  const { master, hosts } = await runSentinels();
  const away = `127.0.0.1:${await freePort()}`;
  expect(await findings(`redis+sentinel://${away},${hosts}/other`)).toMatch(/knows no master of that name/);
  expect(await findings(`redis+sentinel://${away}/main`)).toMatch(/Sentinel: ECONNREFUSED/);
  expect(await findings(`redis://${hosts}`)).toMatch(/this is a Sentinel.*redis\+sentinel:/);
  expect(await findings(`redis+sentinel://127.0.0.1:${master.port}/main`)).toMatch(/this is not a Sentinel/);
  master.cli('CONFIG', 'SET', 'maxmemory-policy', 'volatile-ttl');
  expect(await findings(`redis+sentinel://${hosts}/main`)).toMatch(/^ok Redis\nwarning .*volatile-ttl/);
});
