import { loadSettings } from '../../src/config/load.ts';
import { tempFile } from '../support/files.js';

const BASE = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: 'hush', LI_UPSTREAM_URL: 'http://127.0.0.1:1' };
const REDIS = { LI_REDIS_URL: 'redis://127.0.0.1:2' };
const LIMIT = { LI_RATE_LIMIT: '100/min' };
const load = (env) => loadSettings([], { ...BASE, ...env });

function withAccounts(entries, env = REDIS) {
  const accounts = entries.map((entry, index) => ({ name: 'abc'[index], listen: `${1001 + index}`, ...entry }));
  return load({ ...env, LI_CONFIG: tempFile('li.json', JSON.stringify({ accounts })) });
}

describe('LI_PRIORITY', () => {
  test('is normal, unless an account says otherwise', async () => {
    const { accounts } = await withAccounts([{}, { priority: 'Background' }]);
    expect(accounts.map(({ priority }) => priority)).toEqual(['normal', 'background']);
  });

  test.each(['low', '7', 'u=7', 'true'])('is refused as %s, with an example', async (LI_PRIORITY) => {
    await expect(load({ LI_PRIORITY })).rejects.toThrow(/LI_PRIORITY is ".+": expected .*LI_PRIORITY=background/);
  });

  test.each([
    ['a rate limit and Redis', { ...LIMIT, ...REDIS }, []],
    ['no rate limit', REDIS, [/LI_RATE_LIMIT is off.*connection/]],
    ['no Redis', LIMIT, [/without LI_REDIS_URL.*Priority: u=7/]],
    ['neither', {}, [/LI_RATE_LIMIT is off/, /without LI_REDIS_URL/]],
  ])('as background, with %s, warns of just what it lacks', async (_what, env, wanted) => {
    const { warnings } = await load({ ...env, LI_PRIORITY: 'background' });
    expect(warnings).toEqual(wanted.map((pattern) => expect.stringMatching(pattern)));
  });

  test('as normal needs neither', async () => {
    expect((await load({ LI_PRIORITY: 'normal' })).warnings).toEqual([]);
  });
});

describe('accounts with the same credentials', () => {
  const [SMALL, LARGE] = [{ rateLimit: '30/min' }, { rateLimit: '70/min' }];

  test.each([
    ['different limits', [SMALL, LARGE], /a and b .*share one count.*lower limit/],
    ['half of the limit each', [SMALL, SMALL, SMALL], /a, b and c .*do not add up/],
    ['different limits and a job', [SMALL, { ...LARGE, priority: 'background' }], /lower limit/],
    [
      'different subsites and base paths',
      [SMALL, { ...LARGE, subsite: 'X', upstreamUrl: 'http://127.0.0.1:1/v2' }],
      /a and b/,
    ],
    ['the secret written twice', [SMALL, { ...LARGE, clientId: 'app@example.com', clientSecret: 'hush' }], /a and b/],
  ])('and %s draw one warning that names LI_PRIORITY', async (_what, entries, wanted) => {
    const { warnings } = await withAccounts(entries);
    expect(warnings).toEqual([expect.stringMatching(wanted)]);
    expect(warnings[0]).toContain('LI_PRIORITY');
    expect(warnings[0]).not.toContain('hush');
  });

  test.each([
    ['one limit and a job', [{ rateLimit: '9/s,99/min' }, { rateLimit: '99/60s,9/s', priority: 'background' }], REDIS],
    ['no Redis', [SMALL, LARGE], {}],
    ['no limit', [{}, {}], REDIS],
    ['another API', [SMALL, { ...LARGE, upstreamUrl: 'http://127.0.0.1:3' }], REDIS],
    ['another secret', [SMALL, { ...LARGE, clientId: 'app@example.com', clientSecret: 'quiet' }], REDIS],
  ])('draw none with %s', async (_what, entries, env) => {
    expect((await withAccounts(entries, env)).warnings).toEqual([]);
  });
});
