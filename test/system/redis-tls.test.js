// Redis with TLS and its defaults, by which it asks each client for a certificate.
import net from 'node:net';
import tls from 'node:tls';
import { certificate } from '../support/certificate.js';
import { afterwards } from '../support/cleanup.js';
import { secretVolume } from '../support/files.js';
import { freePort, serve } from '../support/http.js';
import { reachesMaster, runCluster, runMember, runSentinels } from '../support/redis.js';
import { until } from '../support/wait.js';
import { findings, gaugesAre, SHARED, startReplicas, usageOf, withCertificate } from './support/sharing.js';

const { jest } = import.meta;
jest.setTimeout(60_000);

function watch(method) {
  const spy = jest.spyOn(tls, method);
  afterwards(() => spy.mockRestore());
  return spy.mock;
}

const nodeUrl = ({ port }) => `rediss://localhost:${port}`;

test.each([
  ['a node', async (own) => nodeUrl(await runMember([], { tls: own }))],
  ['a cluster', async (own) => nodeUrl((await runCluster({ tls: own, size: 1 })).nodes[0])],
  ['Sentinels', async (own) => `rediss+sentinel://${(await runSentinels({ tls: own })).hosts}/main`],
])('replicas share through %s with a client certificate, and without one the advice names it', async (_kind, start) => {
  const own = await certificate();
  const url = await start(own);
  expect(await usageOf([url, url], withCertificate(own))).toEqual(SHARED);
  expect(await findings(url, { LI_CA_FILE: own.file })).toMatch(/^warning.*LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE/);
});

test.each([
  ['a node', async (access) => `redis://:a%2Fb@localhost:${(await runMember([], access)).port}`],
  [
    'a cluster',
    async (access) => `redis://:a%2Fb@localhost:${(await runCluster({ ...access, size: 1 })).nodes[0].port}`,
  ],
  ['Sentinels', async (access) => `redis+sentinel://:a%2Fb@${(await runSentinels(access)).hosts}/main`],
])('?ssl=true reaches %s over TLS, and shares with a replica that has rediss', async (_kind, start) => {
  const own = await certificate();
  const url = await start({ tls: own, password: 'a/b' });
  expect(await usageOf([`${url}?ssl=true`, url.replace('redis', 'rediss')], withCertificate(own))).toEqual(SHARED);
});

test('with ?ssl=true, a server without TLS gets a handshake and never the password', async () => {
  const received = [];
  const hangUp = (socket) => socket.once('data', (bytes) => received.push(bytes) && socket.destroy());
  const { port } = await serve(net.createServer(hangUp));
  expect(await findings(`redis://:open-sesame@127.0.0.1:${port}?ssl=true`)).toMatch(/^warning Redis is unavailable/);
  const TLS_HANDSHAKE = 0x16;
  expect(received.map((bytes) => bytes[0])).toEqual([TLS_HANDSHAKE]);
  expect(received.join()).not.toContain('open-sesame');
});

// In TLS 1.3 the alert comes after the handshake, and a reset can overtake it.
test("Redis's alert tells a missing client certificate from a wrong one", async () => {
  const [own, other] = [await certificate(), await certificate(['other'])];
  const url = nodeUrl(await runMember(['--tls-protocols', 'TLSv1.2'], { tls: own }));
  const trusting = { LI_CA_FILE: own.file };
  expect(await findings(url, trusting)).toMatch(/asks for a client certificate/);
  expect(await findings(url, { ...withCertificate(other), ...trusting })).toMatch(/refuses LI_REDIS_CERT_FILE/);
});

test('a certificate and key that are renewed a moment apart are followed, and the old pair bridges the gap', async () => {
  const [own, next] = [await certificate(), await certificate(['next'])];
  const redis = await runMember([], { tls: own });
  const volume = secretVolume({ cert: own.cert, key: own.key });
  const files = {
    LI_CA_FILE: own.file,
    LI_REDIS_CERT_FILE: volume.path('cert'),
    LI_REDIS_KEY_FILE: volume.path('key'),
  };
  const { replicas } = await startReplicas([nodeUrl(redis)], files);
  const reconnect = async (...settings) => {
    redis.cli('CLIENT', 'KILL', 'TYPE', 'normal');
    if (settings.length > 0) redis.cli('CONFIG', 'SET', ...settings);
    await gaugesAre(0, replicas);
    await gaugesAre(1, replicas);
  };

  volume.update({ cert: next.cert });
  await replicas[0].logged('LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE are not a pair');
  await reconnect();
  volume.update({ key: next.key });
  await replicas[0].logged('key file changed');
  await reconnect('tls-ca-cert-file', next.file);
});

test('Sentinels and a master that go by names are each asked for their own (SNI)', async () => {
  const own = await certificate();
  const { master, sentinels } = await runSentinels({ tls: own });
  sentinels[0].cli('SENTINEL', 'CONFIG', 'SET', 'resolve-hostnames', 'yes');
  sentinels[0].cli('SENTINEL', 'CONFIG', 'SET', 'announce-hostnames', 'yes');
  sentinels[0].cli('SENTINEL', 'MONITOR', 'named', 'localhost', master.port, '1');
  await until(() => reachesMaster(sentinels[0], 'named'));
  const connections = watch('connect');
  const namesAskedFor = async (host, name) => {
    connections.calls.length = 0;
    const url = `rediss+sentinel://${host}:${sentinels[0].port}/${name}`;
    expect(await findings(url, withCertificate(own))).toBe('ok Redis');
    const roleOf = (port) => (`${port}` === master.port ? 'master' : 'sentinel');
    return [...new Set(connections.calls.map(([{ port, servername }]) => `${roleOf(port)} ${servername}`))].sort();
  };
  expect(await namesAskedFor('localhost', 'named')).toEqual(['master localhost', 'sentinel localhost']);
  expect(await namesAskedFor('localhost', 'main')).toEqual(['master undefined', 'sentinel localhost']);
  expect(await namesAskedFor('127.0.0.1', 'named')).toEqual(['master localhost', 'sentinel undefined']);
});

test('while all Sentinels are away, every try uses the same trust store', async () => {
  const hosts = [await freePort(), await freePort(), await freePort()].map((port) => `localhost:${port}`);
  const connections = watch('connect');
  await startReplicas([`rediss+sentinel://${hosts}/main`], { LI_CA_FILE: (await certificate()).file });
  await until(() => connections.calls.length >= 6);
  expect(new Set(connections.calls.map(([{ secureContext }]) => secureContext)).size).toBe(1);
});
