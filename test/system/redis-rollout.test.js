import { join } from 'node:path';
import { loadSettings } from '../../src/config/load.ts';
import { RedisSharing } from '../../src/redis/sharing.ts';
import { systemClock } from '../../src/util/clock.ts';
import { afterwards } from '../support/cleanup.js';
import { tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { launch, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { accept, runSimulator, scriptedApi } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { JOB, PERSON, searchBesideJob } from './support/crawl.js';
import { manualAcl } from './support/manual-acl.js';
import { output, readSource } from './support/programs.js';
import { AMPLE, FIVE_A_MINUTE, loginsAfterRevocation, SHARED, spend, startReplicas } from './support/sharing.js';

import.meta.jest.setTimeout(180_000);

const RELEASES = ['fb777fc', '1959f8c', '9be4148', 'c92ee04', '502d3e6'];

/** Builds a commit with its own libraries, and returns a way to start it. */
async function buildRelease(commit) {
  const cwd = tempFolder();
  await output('git', ['archive', '--output', join(cwd, 'source.tar'), commit], { env: process.env }).catch(
    ({ message }) => {
      throw new Error(
        `This test needs the full git history. In a shallow clone, run: git fetch --unshallow\n${message}`,
      );
    },
  );
  await output('tar', ['xf', 'source.tar'], { cwd });
  const install = ['ci', '--omit=dev', '--ignore-scripts', '--prefer-offline', '--no-audit'];
  await output('npm', install, { cwd, env: process.env });
  await output(process.execPath, ['scripts/build.js'], { cwd });

  return async (upstream, LI_REDIS_URL, more) => {
    const ports = { LI_LISTEN: '127.0.0.1:0', LI_ADMIN_LISTEN: '127.0.0.1:0' };
    const env = { ...SIMULATOR_CREDENTIALS, ...ports, LI_UPSTREAM_URL: upstream.url, LI_REDIS_URL, ...more };
    const run = launch(process.execPath, ['dist/cli.js'], { cwd, env });
    const [, url] = await run.printed(/"proxy":"([^"]+)"[\s\S]*token (fetched|adopted)/, 30_000);
    return { url };
  };
}

test.each(RELEASES)('replicas of the release %s and new ones act as one', async (commit) => {
  const startOld = await buildRelease(commit);
  const redis = await runRedis();
  // The old replicas may read the clock with TIME, and the new ones here may not.
  redis.cli('ACL', 'SETUSER', 'new', 'on', '>secret', ...manualAcl());
  const startNew = async (upstream, env) =>
    (await startReplicas([redis.url.replace('//', '//new:secret@')], env, upstream)).replicas[0];
  const starters = [(upstream, env) => startOld(upstream, redis.url, env), startNew];

  for (const [startFirst, startSecond] of [starters, starters.toReversed()]) {
    const startBoth = async (upstream, env) => [await startFirst(upstream, env), await startSecond(upstream, env)];
    const counted = await scriptedApi();
    expect(await spend(counted, await startBoth(counted, FIVE_A_MINUTE))).toEqual(SHARED);

    const simulator = await runSimulator();
    expect(await loginsAfterRevocation(simulator, await startBoth(simulator, AMPLE))).toBe(1);
  }

  const busy = await scriptedApi((_req, res) => res.writeHead(429, { 'Retry-After': '120' }).end());
  const [old, fresh] = [await starters[0](busy, AMPLE), await startNew(busy, AMPLE)];
  await call(`${old.url}/documents/1`);
  busy.onRequest = accept;
  // The first four releases pause all routes at once.
  const pausesAll = RELEASES.indexOf(commit) < 4;
  await until(() => redis.keys(pausesAll ? 'hold' : 'pauses').length);
  const codeOf = async (path) => (await fresh.call(path)).json?.code;
  expect({ document: await codeOf('/documents/2'), search: await codeOf('/search') }).toEqual({
    document: 'rate_limited',
    search: pausesAll ? 'rate_limited' : undefined,
  });

  const api = await scriptedApi();
  expect(await searchBesideJob(api, await starters[0](api, PERSON), await startNew(api, JOB))).toBeLessThanOrEqual(2);
});

test('a token and a used rate limit, as the first release stored them, are found and understood', async () => {
  const { upstream, capturedAt, token, slots } = JSON.parse(
    readSource(`test/system/support/records-${RELEASES[0]}.json`),
  );
  const redis = await runRedis();
  redis.cli('SET', token.key, token.value);
  for (const [member, seenAt] of Object.entries(slots.members)) {
    redis.cli('ZADD', slots.key, `${seenAt - capturedAt + Date.now()}`, member);
  }

  // The upstream is part of the keys' names. Nothing is sent to it.
  const env = { ...SIMULATOR_CREDENTIALS, LI_UPSTREAM_URL: upstream, LI_REDIS_URL: redis.url, LI_RATE_LIMIT: '2/min' };
  const { redisUrl: url, accounts } = await loadSettings([], env);
  const sharing = new RedisSharing({ url, clock: systemClock, onChange() {} });
  const store = sharing.requireToken('LI', accounts[0])();
  const limiter = sharing.shareRateLimit({ rates: accounts[0].rateLimit, clock: systemClock }, accounts[0]);
  afterwards(() => sharing.link.stop());
  await sharing.link.start();
  expect((await store.look()).token).toMatchObject({ token: 'made-up-token', lifetime: 3_600_000 });
  const request = { priority: 'normal', route: '/search', arrivedAt: systemClock.now() };
  expect(await limiter.reserve({ id: 1, request })).toBeGreaterThan(0);
});
