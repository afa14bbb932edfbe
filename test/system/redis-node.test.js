import net from 'node:net';
import { RedisLink } from '../../src/redis/link.ts';
import { systemClock } from '../../src/util/clock.ts';
import { Secret } from '../../src/util/secret.ts';
import { certificate } from '../support/certificate.js';
import { afterwards } from '../support/cleanup.js';
import { secretVolume, tempFile } from '../support/files.js';
import { serve } from '../support/http.js';
import { runCli, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { accept, runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { manualAcl } from './support/manual-acl.js';
import { AMPLE, FIVE_A_MINUTE, findings, gaugesAre, SHARED, spend, startReplicas, usageOf } from './support/sharing.js';

/** A Redis with a user that has only these rights, and the URL for that user. */
async function redisWith(rights, flags = []) {
  const redis = await runRedis((port) => ['--port', port, ...flags]);
  const grant = (...rules) => expect(redis.cli('ACL', 'SETUSER', 'sidecar', ...rules)).toBe('OK');
  grant('on', '>MARK', ...rights);
  return { redis, grant, url: redis.url.replace('//', '//sidecar:MARK@') };
}

describe('rights', () => {
  test('a user without TIME shares one token and one rate limit', async () => {
    const { redis, url } = await redisWith(['~*', '+@read', '+@write', '+@scripting', '+@connection']);
    expect(await usageOf([url, url, url])).toEqual(SHARED);
    expect(redis.keys('scratch')).toEqual([]);
  });

  test('users with and without TIME read the same clock', async () => {
    const { redis, url } = await redisWith(manualAcl());
    const { api, replicas } = await startReplicas([url, redis.url], FIVE_A_MINUTE);
    const before = Date.now();
    expect(await spend(api, replicas)).toEqual(SHARED);
    const times = redis.cli('ZRANGE', redis.keys('slots')[0], '0', '-1', 'WITHSCORES').match(/^\d+$/gm).map(Number);
    expect(times.filter((time) => time >= before && time <= Date.now())).toHaveLength(5);
  });

  test("the manual's ACL is enough for a slow login, a queue, a refusal and a pause", async () => {
    const { redis, url } = await redisWith(manualAcl());
    const simulator = await runSimulator({ tokenDelay: 0.7 });
    const slow = await startReplicas([url, url], AMPLE, simulator);
    expect(simulator.counts.tokenCalls).toBe(1);
    expect(await usageOf([url, url, url])).toEqual(SHARED);

    const { api, replicas } = await startReplicas([url, url], AMPLE);
    api.onRequest = (_req, res) => res.writeHead(429, { 'Retry-After': '120' }).end();
    await replicas[0].call('/');
    api.onRequest = accept;
    await until(() => redis.keys('pauses').length > 0);
    expect((await replicas[1].call('/')).json.code).toBe('rate_limited');

    await gaugesAre(1, [...slow.replicas, ...replicas]);
    const refused = redis.cli('ACL', 'LOG', '100').match(/(?<=^object\n).*/gm);
    expect([...new Set(refused)]).toEqual(['time']);
  });

  test("the manual's ACL has no command to spare, and check names the one that is missing", async () => {
    const { grant, url } = await redisWith(manualAcl());
    expect(await findings(url)).not.toContain('warning');
    const commands = manualAcl().flatMap((rule) => /^\+(.*)/.exec(rule)?.[1] ?? []);
    expect(commands).toContain('eval');
    for (const command of commands) {
      grant(`-${command}`);
      expect(await findings(url)).toBe(
        `warning Redis is unavailable (NOPERM for ${command.toUpperCase()}). Give the Redis user +${command}.`,
      );
      grant(`+${command}`);
    }
  });

  test('check names all missing commands at once, and asks for those of pacing only when it is on', async () => {
    const { url } = await redisWith([...manualAcl(), '-zadd', '-zrank']);
    expect(await findings(url)).toContain('Give the Redis user +zadd +zrank.');
    expect(await findings(url, { LI_RATE_LIMIT: 'off' })).not.toContain('warning');
  });

  test.each([
    ['other keys', [...manualAcl(), 'resetkeys', '~app:*'], [], '', /NOPERM for our keys.*~li-token-proxy:\*/],
    ['a database, without SELECT', manualAcl(), [], '/2', /NOPERM for SELECT.*\+select/],
    ['a database that is not there', ['~*', '+@all'], [], '/99', /no such database/],
    ['EVAL switched off', ['~*', '+@all'], ['--rename-command', 'EVAL', ''], '', /EVAL is not available/],
    ['ZRANK switched off', ['~*', '+@all'], ['--rename-command', 'ZRANK', ''], '', /ZRANK is not available/],
    ['TIME switched off', ['~*', '+@all'], ['--rename-command', 'TIME', ''], '', /^ok Redis$/],
    ['HELLO switched off', ['~*', '+@all'], ['--rename-command', 'HELLO', ''], '', /^ok Redis$/],
  ])('check with %s', async (_what, rights, flags, path, expected) => {
    const { url } = await redisWith(rights, flags);
    expect(await findings(url + path)).toMatch(expected);
  });

  test('check tells a missing password from one too many', async () => {
    const [open, closed] = [await runRedis(), await runRedis((port) => ['--port', port, '--requirepass', 'MARK'])];
    expect(await findings(closed.url)).toMatch(/NOAUTH.*wants a password/);
    expect(await findings(open.url.replace('//', '//:MARK@'))).toMatch(/Take the password out/);
  });

  test('a proxy that hangs up on HELLO counts as a single node', async () => {
    const redis = await runRedis();
    const proxy = await serve(
      net.createServer((socket) => {
        const behind = net.connect(redis.port, '127.0.0.1').on('error', () => {});
        behind.pipe(socket).on('close', () => behind.destroy());
        socket.on('data', (bytes) => (bytes.includes('HELLO') ? socket.destroy() : behind.write(bytes)));
      }),
    );
    const url = `redis://127.0.0.1:${proxy.port}`;
    expect(await usageOf([url, url])).toEqual(SHARED);
  });

  test('a right that is taken away is named in the log, and the gauge stays 0 until it is back', async () => {
    const { redis, grant, url } = await redisWith(manualAcl());
    const [replica] = (await startReplicas([url], AMPLE)).replicas;
    grant('-zrank');
    expect((await replica.call('/')).status).toBe(200);
    await until(() => replica.logs.some(({ reason }) => reason === 'NOPERM for ZRANK'));
    const attempts = () => Number(/cmdstat_hello:calls=(\d+)/.exec(redis.cli('INFO', 'commandstats'))[1]);
    const before = attempts();
    await until(() => attempts() > before);
    expect(await replica.metric('redis_up')).toBe(0);
    grant('+zrank');
    await gaugesAre(1, [replica]);
    const told = replica.logs.filter(({ msg }) => msg.startsWith('Redis')).map(({ reason }) => reason);
    expect(told).toEqual([undefined, 'NOPERM for a command', 'NOPERM for ZRANK', undefined]);
    expect(JSON.stringify(replica.logs)).not.toContain('MARK');
  });
});

test.each([
  ['a read-only replica', 'READONLY', ['REPLICAOF', '127.0.0.1', '1'], ['REPLICAOF', 'NO', 'ONE']],
  ['full', 'OOM', ['CONFIG', 'SET', 'maxmemory', '1'], ['CONFIG', 'SET', 'maxmemory', '0']],
  [
    'short of replicas',
    'NOREPLICAS',
    ['CONFIG', 'SET', 'min-replicas-to-write', '1'],
    ['CONFIG', 'SET', 'min-replicas-to-write', '0'],
  ],
])(
  'a Redis that becomes %s shows in the gauge, the log and check, without traffic',
  async (_how, reason, harm, mend) => {
    const redis = await runRedis();
    const { replicas } = await startReplicas([redis.url], AMPLE);
    redis.cli(...harm);
    await gaugesAre(0, replicas);
    expect((await replicas[0].logged('Redis is unavailable')).reason).toBe(reason);
    expect(await findings(redis.url)).toContain(`warning Redis is unavailable (${reason}).`);
    expect((await replicas[0].call('/')).status).toBe(200);
    redis.cli(...mend);
    await gaugesAre(1, replicas);
  },
);

test('a CA that is added to LI_CA_FILE is used for the next attempt', async () => {
  const [tls, other] = [await certificate(), await certificate(['other.example'])];
  const files = ['--tls-cert-file', tls.file, '--tls-key-file', tempFile('key', tls.key), '--tls-auth-clients', 'no'];
  const { port } = await runRedis((port) => ['--port', '0', '--tls-port', port, ...files]);
  const volume = secretVolume({ ca: other.cert });
  const { replicas } = await startReplicas([`rediss://localhost:${port}`], { LI_CA_FILE: volume.path('ca') });
  expect((await replicas[0].logged('Redis is unavailable')).reason).toMatch(/SELF_SIGNED/);
  volume.update({ ca: `${other.cert}\n${tls.cert}` });
  await gaugesAre(1, replicas);
});

test('an outage keeps its first time while its reason changes, and ends when sharing works', async () => {
  const redis = await runRedis();
  const link = new RedisLink({ url: { current: new Secret(redis.url) }, clock: systemClock, onChange() {} });
  afterwards(() => link.stop());
  await link.start();
  const before = systemClock.now();
  await redis.kill();
  const { since } = await until(() => link.outage);
  expect(since).toBeGreaterThanOrEqual(before);
  await until(() => link.outage.reason === 'ECONNREFUSED');
  expect(link.outage).toEqual({ reason: 'ECONNREFUSED', advice: expect.stringContaining('LI_REDIS_URL'), since });
  await redis.start();
  await until(() => link.isUp);
  expect(link.outage).toBeUndefined();
});

describe('eviction', () => {
  const evicting = ['--maxmemory', '100mb', '--maxmemory-policy', 'volatile-lru'];

  test('the check command warns of a policy that can evict, and still passes', async () => {
    const { redis } = await redisWith([], evicting);
    const env = { ...SIMULATOR_CREDENTIALS, LI_UPSTREAM_URL: (await runSimulator()).url, LI_REDIS_URL: redis.url };
    const { code, stdout } = await runCli(['check'], env);
    expect(code).toBe(0);
    expect(stdout).toMatch(/^warning With maxmemory-policy volatile-lru.*evict/m);
    redis.cli('CONFIG', 'SET', 'maxmemory-policy', 'noeviction');
    expect(await findings(redis.url)).toBe('ok Redis');
  });

  test.each([
    [['+info'], /warning .*volatile-lru/],
    [['+config|get'], /warning .*volatile-lru/],
    [[], /^ok Redis\nok .*was not checked\.$/],
  ])('check reads the policy as far as %j allows', async (more, expected) => {
    const { url } = await redisWith([...manualAcl(), ...more], evicting);
    expect(await findings(url)).toMatch(expected);
  });

  test('evicted keys cost a login and a second rate limit, as the manual says, and then sharing goes on', async () => {
    const { redis } = await redisWith([], evicting);
    const { api, replicas } = await startReplicas([redis.url], FIVE_A_MINUTE);
    await spend(api, replicas);
    redis.cli('CONFIG', 'SET', 'maxmemory', '1');
    await until(() => redis.keys().length === 0);
    redis.cli('CONFIG', 'SET', 'maxmemory', '100mb');
    const later = await startReplicas([redis.url, redis.url], FIVE_A_MINUTE, api);
    expect(await spend(api, later.replicas)).toEqual({ logins: 2, requests: 10 });
  });
});
