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

describe('LI_RATE_LIMIT', () => {
  test.each(['auto', 'AUTO', ' Auto '])('takes %j, and lets requests queue for 65 s', async (LI_RATE_LIMIT) => {
    const { accounts, warnings } = await load({ LI_RATE_LIMIT, LI_PRIORITY: 'background' });
    expect({ ...accounts[0], warnings }).toMatchObject({ rateLimit: [], queueTimeout: 65_000, warnings: [] });
  });

  test('as auto shares no count between accounts, so they draw no warning', async () => {
    expect((await withAccounts([{ rateLimit: 'auto' }, { rateLimit: 'auto' }])).warnings).toEqual([]);
  });

  test('is named with auto to a background sidecar that has none', async () => {
    expect((await load({ LI_PRIORITY: 'background' })).warnings[0]).toContain('LI_RATE_LIMIT=auto');
  });

  test.each([
    ['auto,100/min', /cannot be part of a list/],
    ['10/s, Auto', /cannot be part of a list/],
    ['10000/30d', /period of at most 24h/],
    ['100/min,10000/month', /period of at most 24h/],
    ['5000/2 weeks', /period of at most 24h/],
    ['automatic', /100\/min.*auto; or off/],
  ])('is refused as %s, with the cause', async (LI_RATE_LIMIT, cause) => {
    await expect(load({ LI_RATE_LIMIT })).rejects.toThrow(cause);
  });

  test.each([
    ['100/min,5000/day', {}, true],
    ['1000/h', {}, true],
    ['100/min,5000/day', REDIS, false],
    ['100/min', {}, false],
  ])('as %s with %j warns that a restart forgets the count: %s', async (LI_RATE_LIMIT, env, isWarned) => {
    const { warnings } = await load({ LI_RATE_LIMIT, ...env });
    expect(warnings.some((warning) => warning.includes('a restart forgets the count'))).toBe(isWarned);
  });
});

test.each([
  ['li.yaml', 'rateLimit: Auto\nretryOn: [500, 502-503]', [500, 502, 503]],
  ['li.yaml', 'rateLimit: [auto]\nretryOn: []', []],
  ['li.json', '{"rateLimit": "auto", "retryOn": 500}', [500]],
  ['.env', 'LI_RATE_LIMIT="auto"\nLI_RETRY_ON=500, 503', [500, 503]],
])('%s gives auto and LI_RETRY_ON from %j', async (name, text, retryOn) => {
  expect((await load({ LI_CONFIG: tempFile(name, text) })).accounts).toMatchObject([{ rateLimit: [], retryOn }]);
});
