import { certificate } from '../support/certificate.js';
import { spawnSidecar } from '../support/processes.js';
import { runCluster } from '../support/redis.js';
import { steadyTraffic } from '../support/traffic.js';
import { runSimulator, scriptedApi } from '../support/upstreams.js';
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

test('built replicas that each name another node share one token and one rate limit, and stop cleanly', async () => {
  const [{ nodes }, api] = [await runCluster(), await scriptedApi()];
  const replicas = [];
  for (const { url } of nodes) {
    replicas.push(await spawnSidecar({ ...FIVE_A_MINUTE, LI_UPSTREAM_URL: api.url, LI_REDIS_URL: url }));
    await replicas.at(-1).ready();
  }
  expect(await spend(api, replicas)).toEqual(SHARED);
  expect(await replicas[0].metric('li_proxy_redis_up')).toBe(1);
  replicas[0].child.kill('SIGTERM');
  expect(await replicas[0].exited).toMatchObject({ code: 0, stderr: '' });
});

test('a failover of the very node in the URL fails no request, and keeps the token and the rate limit', async () => {
  const cluster = await runCluster();
  const simulator = await runSimulator();
  await startReplicas([cluster.nodes[0].url], {}, simulator);
  const master = await cluster.ownerOf('token');
  const standIn = await cluster.addReplica(master);
  const urls = [master.url, master.url];
  const { replicas } = await startReplicas(urls, AMPLE, simulator);
  const other = await startReplicas(urls, FIVE_A_MINUTE);
  await spend(other.api, other.replicas.slice(0, 1));
  await until(() => standIn.keys().length === master.keys().length);

  const traffic = steadyTraffic(replicas);
  await master.kill();
  await gaugesAre(0, replicas);
  await gaugesAre(1, [...replicas, ...other.replicas]);
  expect(await traffic.stop()).toEqual([]);
  expect(await spend(other.api, other.replicas)).toEqual(SHARED);
  await startReplicas([standIn.url], {}, simulator);
  expect(simulator.counts.tokenCalls).toBe(1);
  expect(await loginsAfterRevocation(simulator, replicas)).toBe(1);
});

test('replicas follow their keys to another node, and do not mind the loss of the old one', async () => {
  const cluster = await runCluster();
  const simulator = await runSimulator();
  const { replicas } = await startReplicas([cluster.nodes[0].url, cluster.nodes[1].url], {}, simulator);
  const from = await cluster.ownerOf('token');
  const [to, third] = cluster.nodes.filter((node) => node !== from);
  const [key] = from.keys('token');
  const slot = from.cli('CLUSTER', 'KEYSLOT', key);

  to.cli('CLUSTER', 'SETSLOT', slot, 'IMPORTING', from.id);
  from.cli('CLUSTER', 'SETSLOT', slot, 'MIGRATING', to.id);
  expect(from.cli('MIGRATE', '127.0.0.1', to.port, key, '0', '5000')).toBe('OK');
  await gaugesAre(0, replicas);
  expect((await replicas[0].logged('Redis is unavailable')).reason).toBe('TRYAGAIN');
  for (const node of [to, from, third]) node.cli('CLUSTER', 'SETSLOT', slot, 'NODE', to.id);
  await gaugesAre(1, replicas);

  await from.kill();
  expect(await loginsAfterRevocation(simulator, replicas)).toBe(1);
  for (const { logs } of replicas) expect(logs.filter(({ msg }) => msg.includes('unavailable'))).toHaveLength(1);
});

test('a cluster without HELLO is known by its redirects, at the start and when the keys move', async () => {
  const cluster = await runCluster({ size: 2, moreFlags: ['--rename-command', 'HELLO', ''] });
  const urls = cluster.nodes.map(({ url }) => url);
  const simulator = await runSimulator();
  const { replicas } = await startReplicas(urls, {}, simulator);
  expect(simulator.counts.tokenCalls).toBe(1);

  const from = await cluster.ownerOf('token');
  const to = cluster.nodes.find((node) => node !== from);
  const slot = from.cli('CLUSTER', 'KEYSLOT', from.keys('token')[0]);
  from.cli('FLUSHALL');
  to.cli('CLUSTER', 'SETSLOT', slot, 'IMPORTING', from.id);
  for (const node of [to, from]) node.cli('CLUSTER', 'SETSLOT', slot, 'NODE', to.id);
  const replica = replicas[cluster.nodes.indexOf(from)];
  expect((await replica.logged('Redis is unavailable')).reason).toBe('MOVED');
  await gaugesAre(1, replicas);
  expect(await loginsAfterRevocation(simulator, replicas)).toBe(1);
  expect(await usageOf(urls)).toEqual(SHARED);
});

test('TLS and a password reach every node, and a certificate needs only the name in the URL', async () => {
  const tls = await certificate(['localhost']);
  const { nodes } = await runCluster({ tls, password: 'p@ss' });
  const urls = nodes.map(({ port }) => `rediss://:p%40ss@localhost:${port}`);
  const env = withCertificate(tls);
  expect(await usageOf(urls, env)).toEqual(SHARED);
  expect(await findings(urls[0])).toMatch(/SELF_SIGNED/);
  expect(await findings(urls[0].replace('localhost', '127.0.0.1'), env)).toMatch(/ALTNAME/);
  expect(await findings(`${urls[0]}/1`, env)).toMatch(/A cluster has only 0/);
});

test("the manual's ACL for a cluster is enough, and check names what is missing or may evict", async () => {
  const { nodes } = await runCluster();
  const onAll = (...command) => nodes.map((node) => node.cli(...command));
  const urls = nodes.map(({ url }) => url.replace('//', '//sidecar:secret@'));
  onAll('ACL', 'SETUSER', 'sidecar', 'on', '>secret', ...manualAcl());
  // The node that has the token works for now. The others cannot find it.
  const found = [];
  for (const url of urls) found.push(await findings(url, { LI_RATE_LIMIT: 'off' }));
  for (const lines of found) expect(lines).toMatch(/warning .*NOPERM for CLUSTER SLOTS.*\+cluster\|slots/);
  expect(found.filter((lines) => lines.startsWith('ok Redis'))).toHaveLength(1);

  onAll('ACL', 'SETUSER', 'sidecar', '+cluster|slots', '+asking');
  expect(await usageOf(urls)).toEqual(SHARED);
  const owner = nodes[found.findIndex((lines) => lines.startsWith('ok Redis'))];
  owner.cli('CONFIG', 'SET', 'maxmemory-policy', 'allkeys-lru');
  for (const { url } of nodes) expect(await findings(url)).toMatch(/warning .*allkeys-lru/);
});

test('a cluster that starts as one node works across a failover on request, until it gives up its slots', async () => {
  const cluster = await runCluster({ size: 1 });
  const [first] = cluster.nodes;
  const { api, replicas } = await startReplicas([first.url, first.url], FIVE_A_MINUTE);
  await spend(api, replicas.slice(0, 1));
  const second = await cluster.addReplica(first);
  second.cli('CLUSTER', 'FAILOVER');
  await until(() => first.cli('ROLE').startsWith('slave'));
  await gaugesAre(1, replicas);
  expect(await spend(api, replicas)).toEqual(SHARED);

  second.cli('CLUSTER', 'DELSLOTSRANGE', '0', '16383');
  expect(await findings(second.url)).toMatch(/CLUSTERDOWN/);
});
