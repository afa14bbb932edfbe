import { inspect } from 'node:util';
import { loadSettings } from '../../src/config/load.ts';
import { parseRedisUrl } from '../../src/config/redis-url.ts';
import { tempFile } from '../support/files.js';

const BASE = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: 'hush', LI_REDIS_URL: 'redis://localhost' };
const load = (env, args = []) => loadSettings(args, { ...BASE, ...env });

const inFile = (name, content) => ({ LI_CONFIG: tempFile(name, content) });
const ROUTES = {
  'a variable': (value) => ({ LI_REDIS_PASSWORD: value }),
  'a file of its own': (value) => ({ LI_REDIS_PASSWORD_FILE: tempFile('password', `${value}\r\n`) }),
  '.env': (value) => inFile('.env', `LI_REDIS_PASSWORD='${value}'`),
  YAML: (value) => inFile('li.yaml', `redisPassword: '${value}'`),
  JSON: (value) => inFile('li.json', JSON.stringify({ redisPassword: value })),
};

async function loginWith(env) {
  const { redisUrl, redisPassword, warnings } = await load(env);
  const { username, password } = parseRedisUrl(redisUrl.current.reveal(), redisPassword.current);
  return { username, password: password.reveal(), warnings };
}

describe.each(Object.entries(ROUTES))('from %s', (_name, route) => {
  test.each(['a/b+c@d=', '/9j+@:1', 'p%40ss', '100%', 'pa$$word', 'two  words', 'a#b?c&d', 'a\\nb', '0123', 'geheim€'])(
    'the password %s is taken as written',
    async (password) => {
      expect(await loginWith(route(password))).toEqual({ username: '', password, warnings: [] });
    },
  );

  test.each([
    ['$ECRET', /placeholder/],
    ['@HOME@', /placeholder/],
    ['changeme', /an example/],
    ['key=x9', /a name stands before/],
    ['/run/secrets/redis', /a path/],
  ])('the password %s is used, with a warning that does not quote it', async (password, cause) => {
    const login = await loginWith(route(password));
    expect(login).toEqual({ username: '', password, warnings: [expect.stringMatching(cause)] });
    expect(login.warnings[0]).not.toContain(password);
  });
});

test.each([
  ['redis://app@localhost', 'app'],
  ['redis://app:@localhost', 'app'],
  ['redis://:a%2FMARK@localhost', ''],
  ['redis+sentinel://app@one,two/main', 'app'],
])('it goes with %s', async (LI_REDIS_URL, username) => {
  const login = await loginWith({ LI_REDIS_URL, LI_REDIS_PASSWORD: 'a/MARK' });
  expect(login).toEqual({ username, password: 'a/MARK', warnings: [] });
});

test('a different password in the URL wins, with a warning', async () => {
  // As Kubernetes expands redis://:$(LI_REDIS_PASSWORD)@localhost, from a Secret that is percent-encoded.
  expect(await loginWith({ LI_REDIS_URL: 'redis://:a%2Fb@localhost', LI_REDIS_PASSWORD: 'a%2Fb' })).toEqual({
    username: '',
    password: 'a/b',
    warnings: ['LI_REDIS_PASSWORD is not used, because LI_REDIS_URL holds a different password: keep one.'],
  });
});

test('without a URL it draws a warning', async () => {
  const { warnings } = await load({ LI_REDIS_URL: '', LI_REDIS_PASSWORD: 'MARK' });
  expect(warnings).toEqual(['LI_REDIS_PASSWORD has no effect without LI_REDIS_URL.']);
});

test('the settings do not print it', async () => {
  const { redisPassword, resolved } = await load({ LI_REDIS_PASSWORD: 'MARK' });
  expect(inspect(redisPassword)).toBe('{ current: [redacted] }');
  expect(resolved.get('redisPassword').shown).toMatch(/^4 characters, sha256 \w{6}$/);
});

test.each([
  ['two lines', { LI_REDIS_PASSWORD: 'MARK\nMARK' }, [], /LI_REDIS_PASSWORD: expected one line/],
  ['a variable that was not expanded', { LI_REDIS_PASSWORD: '$(MARK)' }, [], /LI_REDIS_PASSWORD: .*not expanded/],
  ['a reference', { LI_REDIS_PASSWORD: 'op://legal/redis/MARK' }, [], /LI_REDIS_PASSWORD: .*secret store/],
  ['a flag', {}, ['--redis-password', 'MARK'], /process list/],
  ['the password in place of its file', { LI_REDIS_PASSWORD_FILE: 'a/MARK+b@c' }, [], /_FILE.*no such file/],
  ['both', { LI_REDIS_PASSWORD: 'MARK', LI_REDIS_PASSWORD_FILE: '/dev/null' }, [], /both set/],
])('%s is refused, and not quoted', async (_what, env, args, cause) => {
  const { message } = await load(env, args).catch((error) => error);
  expect(message).toMatch(cause);
  expect(message).not.toContain('MARK');
});
