import { systemClock } from '../../src/util/clock.ts';
import { certificate } from '../support/certificate.js';
import { secretVolume, tempFile } from '../support/files.js';
import { call } from '../support/http.js';
import { runCli, SIMULATOR_CREDENTIALS, spawnSidecar } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { steadyTraffic } from '../support/traffic.js';
import { accept, runSimulator, scriptedApi } from '../support/upstreams.js';
import { gate, sleep, times, until } from '../support/wait.js';

import.meta.jest.setTimeout(90_000);

/** Real sidecar processes. One starts after another, as in a rollout, so two cores can keep up. */
async function startReplicas(size, behaviour) {
  const [redis, simulator] = [await runRedis(), await runSimulator(behaviour)];
  const replicas = [];
  while (replicas.length < size) {
    replicas.push(await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_REDIS_URL: redis.url }));
    await replicas.at(-1).ready();
  }
  /** Resolves after so many more tokens were issued. */
  const renewals = (count, from = simulator.counts.tokensIssued) =>
    until(() => simulator.counts.tokensIssued >= from + count, 30_000);
  const redisUpIs = (value) =>
    until(async () =>
      (await times(size, (index) => replicas[index].metric('li_proxy_redis_up'))).every((up) => up === value),
    );
  return { redis, simulator, replicas, renewals, redisUpIs };
}

test('10 replicas make one token call per renewal, and none fails when each new token cancels the old', async () => {
  const { simulator, replicas, renewals } = await startReplicas(10, {
    tokenLifetime: 5,
    tokenDelay: 0.1,
    cancelOld: true,
  });
  const traffic = steadyTraffic(replicas);
  await renewals(1);
  const [before, startedAt] = [simulator.counts.tokenCalls, performance.now()];
  await renewals(4);
  // A renewal is due after two fifths of the life at the earliest. One call too many would come sooner.
  expect((performance.now() - startedAt) / (simulator.counts.tokenCalls - before)).toBeGreaterThan(1800);
  expect(await traffic.stop()).toEqual([]);
  expect(simulator.counts.expiredTokens).toBe(0);
  expect(simulator.counts.unknownTokens).toBeGreaterThan(0);
});

test('new pods start on the shared token, and a revocation under all of them costs one call', async () => {
  const { simulator, replicas } = await startReplicas(4, { tokenDelay: 0.3 });
  expect(simulator.counts.tokenCalls).toBe(1);
  expect(await replicas[3].metric('li_proxy_token_adoptions_total')).toBe(1);
  expect(await replicas[3].metric('li_proxy_token_fetches_total')).toBe(0);
  simulator.tokens.revoke();
  const responses = await times(30, (index) => call(`${replicas[index % 3].url}/search`));
  responses.push(await call(`${replicas[3].url}/search`));
  expect(responses.map(({ status }) => status)).toEqual(Array(31).fill(200));
  expect(simulator.counts.tokenCalls).toBe(2);
});

test('no request fails when the lease holder is killed in mid-renewal', async () => {
  const { simulator, replicas, renewals } = await startReplicas(3, { cancelOld: true });
  const [holder, ...others] = replicas;
  simulator.behaviour.tokenDelay = 1;
  simulator.tokens.revoke();
  call(`${holder.url}/search`).catch(() => {});
  await until(() => simulator.counts.tokenCalls === 2);
  const traffic = steadyTraffic(others);
  holder.child.kill('SIGKILL');
  await renewals(2, 1);
  expect(await traffic.stop()).toEqual([]);
  expect(simulator.counts.tokenCalls).toBe(3);
});

test('a slow former lease holder cannot overwrite a newer token, and adopts that one', async () => {
  const redis = await runRedis();
  const asked = gate();
  const api = await scriptedApi(accept, { onToken: asked.open });
  const env = { LI_UPSTREAM_URL: api.url, LI_REDIS_URL: redis.url };
  const slow = await spawnSidecar(env);
  const slowResponse = await asked;
  slow.child.kill('SIGSTOP');
  api.grant(slowResponse);
  api.onToken = (res) => api.grant(res);
  await (await spawnSidecar(env)).ready();
  const record = redis.cli('GET', redis.keys('token')[0]);
  slow.child.kill('SIGCONT');
  await slow.ready();
  await call(slow.url);
  expect(api.requests[0].headers.authorization).toBe('Bearer token-2');
  expect(redis.cli('GET', redis.keys('token')[0])).toBe(record);
});

test.each([
  ['killed and restarted', (redis) => redis.kill(), (redis) => redis.start()],
  ['frozen', (redis) => redis.signal('SIGSTOP'), (redis) => redis.signal('SIGCONT')],
])('with Redis %s no request fails; each replica says so once, and rejoins', async (_how, lose, restore) => {
  const { redis, simulator, replicas, renewals, redisUpIs } = await startReplicas(3, { tokenLifetime: 4 });
  const traffic = steadyTraffic(replicas);
  await lose(redis);
  await redisUpIs(0);
  await renewals(6);
  await restore(redis);
  await redisUpIs(1);
  await Promise.all(
    replicas.map((replica) => replica.printed(/unavailable[\s\S]*Redis is connected[\s\S]*token (adopted|fetched)/)),
  );
  await until(() => replicas.filter(({ stdout }) => /unavailable[\s\S]*token adopted/.test(stdout)).length >= 2);
  expect(await traffic.stop()).toEqual([]);
  expect(simulator.counts.expiredTokens).toBe(0);
  for (const { stdout } of replicas) expect(stdout.match(/Redis is unavailable/g)).toHaveLength(1);
});

describe('replicas in this process', () => {
  async function setUp(behaviour, env) {
    const [redis, simulator] = [await runRedis(), await runSimulator(behaviour)];
    return {
      redis,
      simulator,
      join: (options, more) => runSidecar(simulator, { LI_REDIS_URL: redis.url, ...env, ...more }, options),
    };
  }

  test('that start together make one call, even one that takes longer than a lease', async () => {
    const { simulator, join } = await setUp({ tokenDelay: 3 });
    await times(10, () => join());
    expect(simulator.counts.tokenCalls).toBe(1);
  });

  test('do not ask Redis for the token of an ordinary request', async () => {
    const { redis, join } = await setUp();
    const replica = await join();
    redis.cli('CONFIG', 'RESETSTAT');
    await times(100, () => replica.call('/search'));
    expect(redis.cli('INFO', 'commandstats')).not.toContain('mget');
    expect(await replica.metric('token_lookups_total', { result: 'hit' })).toBe(100);
  });

  test('recover when the token that they adopt after a 401 has been revoked too', async () => {
    const { simulator, join } = await setUp();
    for (const replica of [await join(), await join()]) {
      simulator.tokens.revoke();
      expect((await replica.call('/search')).status).toBe(200);
    }
    expect(simulator.counts.tokenCalls).toBe(3);
  });

  test("adopt another's token also while they may force no renewal", async () => {
    const { url } = await runRedis();
    const isNewest = (req) => req.headers.authorization === `Bearer token-${api.tokenCalls.length}`;
    const api = await scriptedApi((req, res) => res.writeHead(req.url === '/open' && isNewest(req) ? 200 : 401).end());
    const replicas = await times(2, () => runSidecar(api, { LI_REDIS_URL: url, LI_TEST_PATH: 'off' }));
    // The second replica first adopts the other's new token, and then makes one itself.
    for (const index of [0, 1, 1]) await replicas[index].call('/closed');
    for (const replica of replicas) expect((await replica.call('/open')).status).toBe(200);
    expect(api.tokenCalls).toHaveLength(3);
  });

  test("make no login for one replica's forbidden document, and one for a revocation in an outage", async () => {
    const { simulator, join } = await setUp({ forbidden: ['x'], cancelOld: true });
    const replicas = await times(4, () => join());
    const searches = async () =>
      (await times(12, (index) => replicas[index % 4].call('/search'))).map(({ status }) => status);
    expect((await replicas[0].call('/documents/x')).status).toBe(401);
    expect({ statuses: await searches(), tokenCalls: simulator.counts.tokenCalls }).toEqual({
      statuses: Array(12).fill(200),
      tokenCalls: 1,
    });

    simulator.behaviour.tokenStatus = 500;
    simulator.tokens.revoke();
    const waiting = searches();
    await until(() => simulator.counts.tokenCalls === 2);
    simulator.behaviour.tokenStatus = null;
    expect({ statuses: await waiting, tokensIssued: simulator.counts.tokensIssued }).toEqual({
      statuses: Array(12).fill(200),
      tokensIssued: 2,
    });
  });

  test('all back off when the credentials are rejected, except one with another secret', async () => {
    const { simulator, join } = await setUp({ clientSecret: 'new' });
    const replicas = await times(5, () => join({ ready: false }));
    for (const replica of replicas) expect((await replica.call('/search')).json.code).toBe('credentials_rejected');
    expect(simulator.counts.tokenCalls).toBe(1);
    await join({}, { LI_CLIENT_SECRET: 'new' });
  });

  test('share one back-off in an outage, and all recover on one call', async () => {
    const { simulator, join } = await setUp({ tokenStatus: 500 });
    const startedAt = performance.now();
    const replicas = await times(5, () => join({ ready: false }));
    await until(() => simulator.counts.tokenCalls >= 4);
    // One replica alone pauses 0.5 s, 1 s and 1 s before its fourth call.
    expect(performance.now() - startedAt).toBeGreaterThan(2500);
    simulator.behaviour.tokenStatus = null;
    await Promise.all(replicas.map((replica) => replica.ready()));
    expect(simulator.counts.tokensIssued).toBe(1);
  });

  test('store only sealed records, which expire with the token', async () => {
    const redis = await runRedis();
    const api = await scriptedApi(accept, {
      onToken: (res) => api.grant(res, { access_token: 'MARK-token', expires_in: 60 }),
    });
    const env = { LI_CLIENT_ID: 'MARK-id', LI_CLIENT_SECRET: 'MARK-secret', LI_SUBSITE: 'LI,MARK' };
    await runSidecar(api, { ...env, LI_REDIS_URL: redis.url });
    expect(redis.keys()).toHaveLength(2);
    for (const key of redis.keys()) {
      const value = redis.cli('GET', key);
      expect(`${key} ${value}`).toMatch(/^li-token-proxy:\{[\da-f]{32}\}:token v1\.[\w-]+$/);
      expect(Buffer.from(value.slice(3), 'base64url').toString()).not.toContain('MARK');
      expect(Math.abs(redis.cli('PTTL', key) - 55_000)).toBeLessThanOrEqual(5000);
    }
  });

  test.each([
    ['damaged', (redis, key) => redis.cli('SETRANGE', key, '30', '!!!!')],
    ['of the wrong type', (redis, key) => redis.cli('DEL', key) && redis.cli('LPUSH', key, 'x')],
    ['flushed', (redis) => redis.cli('FLUSHALL')],
  ])('take a record that is %s for a miss, and replace it', async (_how, spoil) => {
    const { redis, simulator, join } = await setUp();
    const first = await join();
    spoil(redis, redis.keys('token')[0]);
    await join();
    await join();
    expect({ tokenCalls: simulator.counts.tokenCalls, status: (await first.call('/search')).status }).toEqual({
      tokenCalls: 2,
      status: 200,
    });
  });

  test('do not adopt an expired record that was put back', async () => {
    const { redis, simulator, join } = await setUp({ tokenLifetime: 1 });
    await (await join()).stop();
    redis.cli('PERSIST', redis.keys('token')[0]);
    await sleep(1000);
    expect((await (await join()).call('/search')).status).toBe(200);
    expect(simulator.counts.expiredTokens).toBe(0);
  });

  test.each([-1, 1])('with a clock that is %d day off get the true time left', async (days) => {
    const { join } = await setUp({ tokenLifetime: 60 });
    await join();
    const clock = { ...skippingClock(), wall: () => systemClock.wall() + days * 86_400_000 };
    clock.skip(1e9);
    const { time, accounts } = (await (await join({ clock })).admin('/status')).json;
    expect(accounts[0].recentCalls[0]).toMatchObject({ adopted: true });
    expect(Math.abs(Date.parse(accounts[0].tokens[0].expiresAt) - Date.parse(time) - 55_000)).toBeLessThan(5000);
  });

  test('do not go back to a stored token that is older than one fetched alone', async () => {
    const { redis, simulator, join } = await setUp();
    const replica = await join();
    const searchAfterRevoke = async () => simulator.tokens.revoke() ?? (await replica.call('/search')).status;
    redis.signal('SIGSTOP');
    expect(await searchAfterRevoke()).toBe(200);
    redis.signal('SIGCONT');
    await until(() => replica.metric('redis_up'));
    expect(await searchAfterRevoke()).toBe(200);
  });

  test.each([
    ['absent', (redis) => redis.kill(), (redis) => redis.start(), /ECONNREFUSED/],
    ['frozen', (redis) => redis.signal('SIGSTOP'), (redis) => redis.signal('SIGCONT'), /no response/],
    [
      'full',
      (redis) => redis.cli('CONFIG', 'SET', 'maxmemory', '1'),
      (redis) => redis.cli('CONFIG', 'SET', 'maxmemory', '0'),
      /OOM/,
    ],
  ])('start alone when Redis is %s, and join it later', async (_how, lose, restore, reason) => {
    const { redis, join } = await setUp();
    await lose(redis);
    const replica = await join();
    expect((await replica.call('/search')).status).toBe(200);
    expect((await replica.logged('Redis is unavailable')).reason).toMatch(reason);
    expect((await replica.admin('/status')).json).toMatchObject({ health: 'degraded', redis: 'down' });
    await restore(redis);
    await until(() => replica.metric('redis_up'));
  });

  test('reach Redis over TLS with a password, which may be corrected in its file', async () => {
    const tls = await certificate();
    const files = ['--tls-cert-file', tls.file, '--tls-key-file', tempFile('key', tls.key), '--tls-auth-clients', 'no'];
    const { port } = await runRedis((port) => ['--port', '0', '--tls-port', port, '--requirepass', 'p@ss', ...files]);
    const volume = secretVolume({ url: `rediss://:MARK@localhost:${port}/2` });
    const simulator = await runSimulator();
    const env = { LI_REDIS_URL_FILE: volume.path('url'), LI_CA_FILE: tls.file };
    const replica = await runSidecar(simulator, env);
    expect((await replica.logged('Redis is unavailable')).reason).toBe('WRONGPASS');
    expect(JSON.stringify(replica.logs)).not.toContain('MARK');

    volume.update({ url: `rediss://:p%40ss@localhost:${port}/2` });
    await until(() => replica.metric('redis_up'));
    await times(2, () => runSidecar(simulator, env));
    expect(simulator.counts.tokenCalls).toBe(2);
    const distrustful = await runSidecar(simulator, { ...env, LI_CA_FILE: '' });
    expect((await distrustful.logged('Redis is unavailable')).reason).toMatch(/SELF_SIGNED/);
  });
});

test('check tries Redis, and stores nothing in it', async () => {
  const redis = await runRedis((port) => ['--port', port, '--requirepass', 'right']);
  const env = { ...SIMULATOR_CREDENTIALS, LI_UPSTREAM_URL: (await runSimulator()).url };
  const check = async (password) =>
    (await runCli(['check'], { ...env, LI_REDIS_URL: redis.url.replace('//', `//:${password}@`) })).stdout;
  expect(await check('right')).toMatch(/^ok +Redis$/m);
  expect(await check('wrong')).toMatch(/^warning Redis is unavailable \(WRONGPASS\)/m);
  expect(redis.cli('--no-auth-warning', '-a', 'right', 'DBSIZE')).toBe('0');
});

test('requests that are refused while another replica logs in share one look into Redis', async () => {
  const { redis, simulator, replicas } = await startReplicas(2);
  const scripts = () => Number(/cmdstat_eval:calls=(\d+)/.exec(redis.cli('INFO', 'commandstats'))[1]);
  simulator.behaviour.tokenDelay = 3;
  simulator.tokens.revoke();
  const first = call(`${replicas[0].url}/search`);
  await until(() => simulator.counts.tokenCalls === 2);
  const before = scripts();
  const statuses = await times(100, async () => (await call(`${replicas[1].url}/search`)).status);
  await first;
  expect(statuses).toEqual(Array(100).fill(200));
  expect(scripts() - before).toBeLessThanOrEqual(200);
  expect(simulator.counts.tokenCalls).toBe(2);
});
