import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { devNull } from 'node:os';
import { dirname, join } from 'node:path';
import { loadSettings } from '../../src/config/load.ts';
import { NAMES } from '../../src/config/table.ts';
import { ROOT, tempFile, tempFolder } from '../support/files.js';

const BASE = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: 'hush' };
const account = async (env, args = []) => (await loadSettings(args, env)).accounts[0];
const secretOf = ({ clientSecret }) => clientSecret.current.reveal();

async function complaint(env, args = []) {
  const error = await loadSettings(args, env).catch((thrown) => thrown);
  expect(error.exitCode).toBe(2);
  return error.message;
}

const AS_SAVED = [
  ['as is', (text) => text],
  ['with CRLF', (text) => text.replaceAll('\n', '\r\n')],
  ['with CR', (text) => text.replaceAll('\n', '\r')],
  ['with a BOM', (text) => `\uFEFF${text}`],
  ['as UTF-16LE', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le')],
  ['as UTF-16BE', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
  ['as UTF-16 without a BOM', (text) => Buffer.from(text, 'utf16le')],
];
const FORMATS = {
  'li.yaml': 'clientId: a@example.com # who\nclientSecret: "s#é"\ntokenTimeout: 90\nsubsite: [LI, X]\nlogLevel:\n',
  'li.json': '{\n\t"clientId": "a@example.com", "clientSecret": "s#é",\n\t"tokenTimeout": 90, "subsite": "LI,X"\n}\n',
  '.env': `# who\nexport LI_CLIENT_ID='a@example.com'\nLI_CLIENT_SECRET="s#é" # key\nLI_TOKEN_TIMEOUT = 1m30s\nLI_SUBSITE=LI,X\nLI_ENDPOINT=x\nDB=1\n`,
};

describe.each(AS_SAVED)('a file saved %s', (_how, save) => {
  test('gives the same secret', async () => {
    const env = { LI_CLIENT_ID: 'a', LI_CLIENT_SECRET_FILE: tempFile('secret', save('a+b é\n')) };
    expect(secretOf(await account(env))).toBe('a+b é');
  });

  test.each(Object.entries(FORMATS))('gives the same settings from %s, under any name', async (name, text) => {
    for (const file of [name, 'settings']) {
      const settings = await account({ LI_CONFIG: tempFile(file, save(text)) });
      expect({ id: settings.clientId.current.reveal(), secret: secretOf(settings) }).toEqual({
        id: 'a@example.com',
        secret: 's#é',
      });
      expect(settings).toMatchObject({ tokenTimeout: 90_000, subsite: ['LI', 'X'], logLevel: 'info' });
    }
  });
});

test.each([
  ['li.yaml', '# privé\nsubsite: X # Curaçao\n'],
  ['.env', '# privé\nLI_SUBSITE=X # Curaçao\nAPP_NAME=café\n'],
])('%s in Windows-1252 is read when no setting has an accent', async (name, text) => {
  expect((await account({ ...BASE, LI_CONFIG: tempFile(name, Buffer.from(text, 'latin1')) })).subsite).toEqual(['X']);
});

test('the defaults are the documented ones', async () => {
  const settings = await account(BASE);
  expect(settings.tokenUrl.href).toBe('https://api.legalintelligence.com/token');
  expect(settings).toMatchObject({
    listen: { host: 'localhost', port: 8642 },
    adminListen: { host: 'localhost', port: 8643 },
    subsite: ['LI'],
    refreshAt: 0.5,
    tokenTimeout: 10_000,
    upstreamTimeout: 60_000,
    shutdownTimeout: 25_000,
    rateLimit: undefined,
    retryTimeout: 5000,
    renewOn: [401],
    maxConnections: 256,
    connectTimeout: 10_000,
    accessLog: false,
    tracing: false,
  });
});

test('flag beats environment beats file, and an empty variable is unset', async () => {
  const LI_CONFIG = tempFile('li.yaml', 'subsite: F\ntokenTimeout: 1\nqueueTimeout: 1\nclientSecretFile: absent\n');
  const env = {
    ...BASE,
    LI_CONFIG,
    LI_SUBSITE: 'E',
    LI_TOKEN_TIMEOUT: '2',
    LI_QUEUE_TIMEOUT: ' ',
    LI_LOG_LEVEL: 'INFO',
  };
  const settings = await account(env, ['--subsite', 'A', '--quitquitquit', '--allow-anonymous=no']);
  expect(settings).toMatchObject({ subsite: ['A'], tokenTimeout: 2000, queueTimeout: 1000, quitquitquit: true });
  expect(secretOf(settings)).toBe('hush');
});

test('the token URL follows the base path, with or without a closing slash', async () => {
  expect((await account({ ...BASE, LI_UPSTREAM_URL: 'https://a.example/v2/' })).tokenUrl.href).toBe(
    'https://a.example/v2/token',
  );
});

test.each(['0123', '1e5', 'true', '12345678901234567890'])('the YAML secret %s stays as written', async (secret) => {
  const LI_CONFIG = tempFile('li.yaml', `clientId: a\nclientSecret: ${secret}\n`);
  expect(secretOf(await account({ LI_CONFIG }))).toBe(secret);
});

test('the example file loads, with paths from its own folder, also with its comments switched on', async () => {
  const example = readFileSync(join(ROOT, 'config/li-token-proxy.example.yaml'), 'utf8');
  const LI_CONFIG = tempFile('li.yaml', example);
  const folder = join(dirname(LI_CONFIG), 'secrets');
  mkdirSync(folder);
  for (const name of ['client-secret', 'research', 'intake', 'redis-url', 'redis-password'])
    writeFileSync(join(folder, name), `redis://${name}`);
  expect(secretOf(await account({ LI_CONFIG }))).toBe('redis://client-secret');

  writeFileSync(LI_CONFIG, example.replace(/^# (?=\w+:| {2})/gm, ''));
  const { accounts } = await loadSettings([], { LI_CONFIG });
  expect(accounts.map((each) => ({ name: each.name, secret: secretOf(each), limit: each.rateLimit[0].count }))).toEqual(
    [
      { name: 'research', secret: 'redis://research', limit: 100 },
      { name: 'intake', secret: 'redis://intake', limit: 20 },
    ],
  );
});

test('every problem is named at once, with what was given and what would do', async () => {
  const message = await complaint({ LI_TOKEN_TIMEOUT: 'soon', LI_LISTEN: 'here' }, [
    '--refresh-at=7',
    '--subsit',
    'x',
    '--ca-file',
  ]);
  expect(message).toMatch(/LI_TOKEN_TIMEOUT is "soon": expected a duration/);
  expect(message).toMatch(/LI_LISTEN is "here": expected host:port/);
  expect(message).toMatch(/--refresh-at is "7": expected a share/);
  expect(message).toMatch(/--subsit is not a flag.*--subsite/);
  expect(message).toMatch(/--ca-file needs a value/);
  expect(message).toMatch(/LI_CLIENT_ID is missing[\s\S]*LI_CLIENT_SECRET is missing/);
});

test('credentials are not called missing when the file that may hold them cannot be read', async () => {
  expect(await complaint({ LI_CONFIG: tempFile('li.yaml', 'a: [') })).not.toContain('LI_CLIENT_ID');
});

test('a missing secret points at its misspelling', async () => {
  expect(await complaint({ LI_CLIENT_ID: 'a', LI_CLIENT_SECERT: 'x' })).toMatch(
    /LI_CLIENT_SECRET is missing.*LI_CLIENT_SECERT/,
  );
});

test("the app's and Kubernetes' variables are ignored in silence, and a near miss is not", async () => {
  const theirs = {
    LI_PORT: 'tcp://10.0.0.1:80',
    LI_SERVICE_HOST: 'x',
    LI_ENDPOINT: 'http://localhost:8642',
    LI_REDIS_PORT: 'x',
  };
  const { warnings } = await loadSettings([], { ...BASE, ...theirs, LI_LOGLEVEL: 'debug' });
  expect(warnings).toEqual([expect.stringMatching(/LI_LOGLEVEL.*LI_LOG_LEVEL/)]);
});

test.each([
  [{ LI_UPSTREAM_URL: 'http://api.example' }, /unencrypted/],
  [{ LI_UPSTREAM_URL: 'https://api.example/v2/token' }, /LI_UPSTREAM_URL ends in \/token/],
  [{ LI_UPSTREAM_URL: 'https://api.example/Search/' }, /LI_UPSTREAM_URL ends in \/Search/],
  [{ LI_LISTEN: ':8642', LI_ALLOW_ANONYMOUS: 'true' }, /without a key/],
  [{ LI_CLIENT_SECRET: '"hush"' }, /quotes/],
  [{ LI_CLIENT_SECRET: 'e\u0301' }, /LI_CLIENT_SECRET has an accent/],
  [{ LI_CONFIG: devNull }, /settings file .* is empty/],
])('%j draws a warning', async (env, warning) => {
  expect((await loadSettings([], { ...BASE, ...env })).warnings).toEqual([expect.stringMatching(warning)]);
});

test.each([
  [{ LI_LISTEN: ':8642' }, /LI_ACCESS_KEY/],
  [{ LI_LISTEN: '0.0.0.0:8642' }, /LI_ACCESS_KEY/],
  [{ LI_ADMIN_LISTEN: ':8642' }, /LI_LISTEN and LI_ADMIN_LISTEN both use port 8642/],
  [{ LI_UPSTREAM_URL: 'http://localhost:8642' }, /own address/],
  [{ LI_TOKEN_URL: 'http://127.0.0.1:8642/token' }, /LI_TOKEN_URL.*own address/],
  [{ LI_CLIENT_SECRET_FILE: '/x' }, /both set/],
  [{ LI_ACCESS_KEY_FILE: '/no/such' }, /LI_ACCESS_KEY_FILE is "\/no\/such": there is no such file/],
  [{ LI_CONFIG: '/' }, /a folder/],
  [{ LI_CONFIG: '/dev/zero' }, /larger than 1 MiB/],
  [{ LI_TOKEN_FILE: '/no/such/token' }, /folder that exists/],
  ...['416', '420', '0999', '0666', '0755', '0040', 'rw-r-----'].map((mode) => [
    { LI_TOKEN_FILE_MODE: mode },
    /such as 0600 or 0640/,
  ]),
  [{ LI_START_WITHOUT_TOKEN: 'true' }, /LI_START_WITHOUT_TOKEN is "true": expected one of outage, always, never/],
])('%j is refused', async (env, message) => {
  expect(await complaint({ ...BASE, ...env })).toMatch(message);
});

test.each([
  ['li.yaml', 'upstreamURL: x', /upstreamURL in .* is not a setting. Did you mean upstreamUrl/],
  ['li.yaml', 'LI_SUBSITE: x', /Did you mean subsite/],
  ['li.yaml', 'subsite: A\nsubsite: B', /line 2.*duplicate key/],
  ['li.yaml', 'listen: {a: b}', /single value/],
  ['li.yaml', 'subsite:\u00a0A\nlisten: 1', /line 1.*no-break space/],
  ['li.json', '// ours\n{"a": 1}', /line 1.*comment/],
  ['li.yaml', '- a', /keys with values/],
  ['li.yaml', 'subsite: A\n---\nsubsite: B', /second/],
  ['li.yaml', 'clientSecret: "MARK\nx: [', /not valid YAML/],
  ['li.yaml', 'clientSecret: !MARK x', /not valid YAML/],
  ['li.yaml', 'clientSecret: *MARK', /alias/],
  ['li.yaml', '{clientSecret:MARK}', /clientSecret… in/],
  ['li.yaml', Buffer.from('a: b\nclientSecret: MARKé', 'latin1'), /line 2.*UTF-8/],
  ['li.yaml', 'accounts: x', /a list/],
  ['li.yaml', 'accounts: [{}]', /needs a name[\s\S]*own listen/],
  ['li.yaml', 'accounts: [{name: a, listen: 1, clientId: b}]', /account a.*needs clientSecret/],
  ['li.yaml', 'accounts: [{name: a, listen: 1, logLevel: debug}]', /whole sidecar/],
  ['li.yaml', 'accounts: [{name: a, listen: 1}, {name: a, listen: 1}]', /both use port 1[\s\S]*named a/],
  ['li.yaml', 'tokenFile: t\naccounts: [{name: a, listen: 1}, {name: b, listen: 2}]', /two accounts/],
  ['.env', Buffer.from('# é\nLI_CLIENT_SECRET="MARK #é"', 'latin1'), /line 2.*code pages.*UTF-8/],
  ['.env', Buffer.from('A=1\n\xa0LI_ACCESS_KEY=MARK', 'latin1'), /line 2.*UTF-8/],
  ['.env', 'LI_SUBSIT=x', /not a setting. Did you mean LI_SUBSITE/],
  ['.env', 'li_access_key=MARK', /not a setting. Did you mean LI_ACCESS_KEY/],
  ['.env', 'LI_READONLY=true', /not a setting. Did you mean LI_READ_ONLY/],
  ['.env', 'LI_PAGE_SIZE=40\nLI_CONFG=x', /LI_CONFG in .* is not a setting. Did you mean LI_CONFIG/],
  ['.env', 'A=1\nLI_CLIENT_SECRET=MARK#1', /line 2 has a #/],
  ['.env', 'LI_CLIENT_SECRET="MARK', /quote/],
  ['.env', 'LI_CLIENT_SECRET MARK', /NAME=value/],
  ['.env', 'LI_SUBSITE=A\nLI_SUBSITE=B', /second time/],
])('%s with %j is refused, without quoting a secret', async (name, content, cause) => {
  const message = await complaint({ ...BASE, LI_CONFIG: tempFile(name, content) });
  expect(message).toMatch(cause);
  expect(message).not.toContain('MARK');
});

describe("an app's variables in a .env file that an earlier release opened", () => {
  const IN_FIRST_RELEASE = `clientId clientSecret subsite upstreamUrl tokenUrl clientAuth tokenParams listen adminListen
    refreshAt tokenTimeout upstreamTimeout shutdownDelay shutdownTimeout quitquitquit accessKey allowAnonymous allowedHosts
    caFile httpsProxy noProxy logLevel redisUrl rateLimit queueTimeout tokenFile
    clientIdFile clientSecretFile accessKeyFile redisUrlFile`.split(/\s+/);
  const later = NAMES.filter(({ key }) => !IN_FIRST_RELEASE.includes(key));

  test.each([
    ['LI_RETRY_MS', 'LI_RETRY_ON'],
    ['LI_RETRY', 'LI_RETRY_ON'],
    ['LI_REDIS_PASSWD', 'LI_REDIS_PASSWORD'],
    ['LI_TRACKING', 'LI_TRACING'],
    ...later.map(({ variable }) => [`${variable}2`, variable]),
  ])('%s only draws a warning that names %s, however its lines are written', async (theirs, ours) => {
    const file = tempFile('.env', `${theirs}=a#b\n${theirs}="c\nLI_SUBSITE=A`);
    const { accounts, warnings } = await loadSettings([], { ...BASE, LI_CONFIG: file });
    expect({ subsite: accounts[0].subsite, warnings }).toEqual({
      subsite: ['A'],
      warnings: [`${theirs} in ${file} is not a setting and is ignored. Did you mean ${ours}?`],
    });
  });
});

test.each([
  ['', /empty/],
  ['MARK\nsecond', /one line/],
  [Buffer.from('MARKé', 'latin1'), /UTF-8/],
])('the secret file %j is refused', async (content, cause) => {
  const message = await complaint({ LI_CLIENT_ID: 'a', LI_CLIENT_SECRET_FILE: tempFile('secret', content) });
  expect(message).toMatch(cause);
  expect(message).not.toContain('MARK');
});

test('a secret in the wrong place is not repeated', async () => {
  const env = {
    LI_CLIENT_SECRET_FILE: 'MARK-1',
    LI_UPSTREAM_URL: 'https://u:MARK@a.example',
    LI_TOKEN_URL: 'a.example?key=MARK',
    LI_TOKEN_PARAMS: 'client_secret=MARK',
    LI_REDIS_URL: 'http://:MARK@a',
    HTTPS_PROXY: 'socks5://u:MARK@a',
  };
  const message = await complaint(env, ['--client-secret', 'MARK', '--access-key=MARK', 'MARK']);
  expect(message).toMatch(/--client-secret is not a flag.*LI_CLIENT_SECRET/);
  expect(message).not.toContain('MARK');
});

test('a SOCKS proxy is refused only where it would be used', async () => {
  const env = { ...BASE, HTTPS_PROXY: 'socks5://proxy.example' };
  expect(await complaint(env)).toMatch(/HTTPS_PROXY is a SOCKS proxy/);
  expect((await loadSettings([], { ...env, NO_PROXY: '*' })).warnings).toEqual([]);
});

test('the token file may not be a file that is read', async () => {
  const LI_CONFIG = tempFile('li.yaml', 'tokenFile: li.yaml');
  expect(await complaint({ ...BASE, LI_CONFIG })).toMatch(/would overwrite LI_CONFIG/);
  const path = tempFile('secret', 'hush');
  expect(await complaint({ LI_CLIENT_ID: 'a', LI_CLIENT_SECRET_FILE: path, LI_TOKEN_FILE: path })).toMatch(
    /would overwrite/,
  );
});

test("a missing secret file points at the annotation for Vault's injector", async () => {
  expect(await complaint({ LI_CLIENT_ID: 'a', LI_CLIENT_SECRET_FILE: join(tempFolder(), 'key') })).toMatch(
    /no such file. If Vault.*vault.hashicorp.com\/agent-init-first: "true"/,
  );
  expect(await complaint({ LI_CLIENT_ID: 'a', LI_CLIENT_SECRET_FILE: tempFolder() })).not.toContain('Vault');
});

test('the settings for retries, connections and telemetry are read from flags, variables and files alike', async () => {
  const wanted = {
    retryTimeout: 0,
    renewOn: [401, 302],
    maxConnections: 2,
    connectTimeout: 1500,
    accessLog: true,
    tracing: true,
  };
  const flags = '--retry-timeout 0 --renew-on 401,302 --max-connections 2 --connect-timeout 1.5 --access-log --tracing';
  const env = {
    LI_RETRY_TIMEOUT: '0s',
    LI_RENEW_ON: '401, 302',
    LI_MAX_CONNECTIONS: '2',
    LI_CONNECT_TIMEOUT: '1500ms',
    LI_ACCESS_LOG: 'on',
    LI_TRACING: '1',
  };
  const file =
    'retryTimeout: 0\nrenewOn: [401.0, 302]\nmaxConnections: 2.0\nconnectTimeout: 1.5s\naccessLog: yes\ntracing: true';
  expect(await account(BASE, flags.split(' '))).toMatchObject(wanted);
  expect(await account({ ...BASE, ...env })).toMatchObject(wanted);
  expect(await account({ ...BASE, LI_CONFIG: tempFile('li.yaml', file) })).toMatchObject(wanted);
});

test.each([
  ['LI_RETRY_TIMEOUT', ['-1', 'soon', '25h'], 'such as 30s'],
  ['LI_CONNECT_TIMEOUT', ['0', '10 sx'], 'such as 30s'],
  ['LI_QUEUE_TIMEOUT', ['long'], 'such as 30s'],
  ['LI_RENEW_ON', ['200', '4xx', '401;403', '600', '4010', ','], 'such as 401'],
  ['LI_MAX_CONNECTIONS', ['0', '1', '2.5', '-4', '1,000', '2.000', '100000'], 'such as 256'],
  ['LI_ACCESS_LOG', ['access.log'], 'true or false'],
  ['LI_TRACING', ['otlp'], 'true or false'],
])('%s refuses %j by name, with an example', async (variable, values, example) => {
  for (const value of values) {
    expect(await complaint({ ...BASE, [variable]: value })).toMatch(
      new RegExp(`${variable} is "${value}": expected .*${example}`),
    );
  }
});

test.each([
  ['off', undefined, 30_000, []],
  ['5/s', undefined, 30_000, []],
  ['10/40s', undefined, 45_000, []],
  ['100/min', undefined, 65_000, []],
  ['100/min', '60s', 60_000, []],
  ['off', '0', 0, []],
  ['100/min', '30s', 30_000, [/LI_QUEUE_TIMEOUT is 30s, shorter than the period of LI_RATE_LIMIT \(60s\)/]],
  ['1000/h', undefined, 65_000, [/LI_QUEUE_TIMEOUT is 65s, .*lone caller/, /restart forgets the count/]],
])('at the rate %s, LI_QUEUE_TIMEOUT=%s means %d ms', async (LI_RATE_LIMIT, LI_QUEUE_TIMEOUT, time, patterns) => {
  const { accounts, warnings } = await loadSettings([], { ...BASE, LI_RATE_LIMIT, LI_QUEUE_TIMEOUT });
  expect({ time: accounts[0].queueTimeout, warnings }).toEqual({
    time,
    warnings: patterns.map((each) => expect.stringMatching(each)),
  });
});

test("an account's queue time follows its own rate limit", async () => {
  const LI_CONFIG = tempFile('li.yaml', 'accounts: [{name: a, listen: 1}, {name: b, listen: 2, rateLimit: 9/min}]');
  const { accounts } = await loadSettings([], { ...BASE, LI_CONFIG });
  expect(accounts.map(({ queueTimeout }) => queueTimeout)).toEqual([30_000, 65_000]);
});

describe.each(NAMES.filter(({ key }) => /(Timeout|Delay)$/.test(key)))('$variable', ({ key, variable, flag }) => {
  const warningsFor = async (env, args = []) => (await loadSettings(args, { ...BASE, ...env })).warnings;

  test('takes a large bare number as seconds, and suggests milliseconds, from any source', async () => {
    const warning = (label) => [expect.stringMatching(`${label} is 5000, .*1h23m20s. Write 5000ms`)];
    expect(await account({ ...BASE, [variable]: '5000' })).toMatchObject({ [key]: 5_000_000 });
    expect(await warningsFor({ [variable]: '5000' })).toEqual(warning(variable));
    expect(await warningsFor({}, [`--${flag}=5e3`])).toEqual(warning(flag));
    expect(await warningsFor({ LI_CONFIG: tempFile('li.json', `{"${key}": 5000.0}`) })).toEqual(warning('li.json'));
  });

  test.each(['300', '5000s', '5000ms'])('draws no warning for %s', async (text) => {
    expect(await warningsFor({ [variable]: text })).toEqual([]);
  });

  test('says that a bare number counts as seconds when it is too large', async () => {
    expect(await complaint({ ...BASE, [variable]: '120000' })).toMatch(/at most 24h.*counts as seconds/);
  });
});

test.each([
  'LI_PAGE_SIZE=40',
  'LI_PORT=80\nLI_ENDPOINT=x',
  'LI_PAGE_SIZE=40\nLI_PAGE_SIZE=50',
  'LI_COLOUR=#fff',
  'export LI_QUERY="huur\nrecht"',
  'LI_COURT=Curaçao',
])("a shared .env file may hold the app's own %j", async (lines) => {
  const LI_CONFIG = tempFile('.env', Buffer.from(`${lines}\nLI_SUBSITE=X\n`, 'latin1'));
  expect(await loadSettings([], { ...BASE, LI_CONFIG })).toMatchObject({ subsite: ['X'], warnings: [] });
});
