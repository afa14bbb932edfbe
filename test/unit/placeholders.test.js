// A value that is plainly not what its writer meant is refused, by whichever route it comes.
import fc from 'fast-check';
import { loadSettings } from '../../src/config/load.ts';
import { isRecord, refuseStandIn } from '../../src/config/placeholders.ts';
import { SEEDED } from '../support/fake-clock.js';
import { tempFile } from '../support/files.js';

const BASE = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: 'hush' };
const NOT_EXPANDED = /placeholder.*not expanded/;
/** In a string literal, the linter takes this form for a mistake. */
const braced = (name) => `$\{${name}}`;

async function complaint(env, args = []) {
  const error = await loadSettings(args, { ...BASE, ...env }).catch((thrown) => thrown);
  expect(error.exitCode).toBe(2);
  return error.message;
}

const inFile = (name, content) => ({ LI_CLIENT_SECRET: '', LI_CONFIG: tempFile(name, content) });
const ROUTES = [
  (value) => ({ LI_CLIENT_SECRET: value }),
  (value) => ({ LI_CLIENT_SECRET: '', LI_CLIENT_SECRET_FILE: tempFile('secret', `${value}\n`) }),
  (value) => inFile('.env', `LI_CLIENT_SECRET='${value}'`),
  (value) => inFile('li.yaml', `accounts:\n- name: a\n  listen: 1\n  clientId: a\n  clientSecret: '${value}'`),
  (value) => inFile('li.json', JSON.stringify({ clientSecret: value })),
];

const STAND_INS = [
  [
    NOT_EXPANDED,
    ...['MY_KEY', 'key', 'K:-default', 'KEY:?unset', 'env:KEY', 'var.li_secret', '{ secrets.KEY }'].map(braced),
    ...[`prod-${braced('KEY')}`, `${braced('li_key')}-2`, `"${braced('KEY')}"`, 'a-{{ key }}', 'a-%MY_KEY%'],
    ...['$MY_KEY', '$SECRET', '$my_api_key', '$env:Key', '$(MY_KEY)', '$(myKey)', '$(cat key.txt)', '`cat key.txt`'],
    ...['{{ .Values.key | quote }}', '{{key}}', '{{resolve:ssm:key}}', '{% raw %}', '<%= key %>', '((li.key))'],
    ...['%MYKEY%', '%secret%', '!MY_KEY!', '#{Li.Key}#', '__MY_KEY__', '@MY_KEY@', '{MY_KEY}', '%env(KEY)%'],
  ],
  [
    /reference to a secret store, or is still encrypted/,
    ...['op://legal/li/key', 'vault:secret/data/li#key', 'ref+vault://li#/key', 'sm://project/li', '<path:li#key>'],
    ...['@Microsoft.KeyVault(SecretUri=x)', 'https://legal.vault.azure.net/secrets/li', 'li@azurekeyvault'],
    ...['arn:aws:secretsmanager:eu-west-1:1:secret:li', 'projects/legal/secrets/li/versions/1', 'secretref:li'],
    ...['ENC[AES256_GCM,data:abc]', 'ENC(abc)', 'encrypted:BDq', '{cipher}abc', '$ANSIBLE_VAULT;1.1;AES256'],
  ],
  [/is a path.*_FILE/, '/run/secrets/li', './secrets/li-key', 'file:/etc/li/key'],
  [
    /must hold the value alone/,
    ...['LI_CLIENT_SECRET=abc', 'export LI_CLIENT_SECRET="abc"', 'LI_CLIENT_SECRET=', 'CLIENT_SECRET=abc'],
    ...['LI_CLIENT_ID=a\\nLI_CLIENT_SECRET=abc', 'VENDOR_KEY=abc', 'clientSecret: abc', '{"key": "abc"}'],
  ],
  [
    /example, a mask, or what a program prints/,
    ...['changeme', 'REPLACE_ME', 'your-key', 'YOUR_API_KEY_HERE', '<your key>', 'xxxxxx', '********', '[redacted]'],
    ...['<no value>', '%!s(<nil>)', 'undefined', 'None', '""'],
  ],
].flatMap(([cause, ...values]) => values.map((value) => [value, cause]));

test.each(STAND_INS)(
  '%s is no secret: the message has the setting and the cause, and no value',
  async (value, cause) => {
    for (const route of ROUTES) {
      const message = await complaint(route(value));
      expect(message).toMatch(/LI_CLIENT_SECRET|clientSecret/);
      expect(message).toMatch(cause);
      expect(message).not.toContain(value);
    }
  },
);

test.each([
  ...[
    'pa$$word',
    '$ecr3t',
    '$uperSecret',
    '$K9x2',
    'a$HOME',
    '$2b$10$N9qo8uLOickgx2ZMRZoMye',
    `a${braced('b')}c`,
    'a$(b',
  ],
  ...['100%', '%a1%', 'a%20b%21', '{a1}', '{{a', '<a1>', '#a1', '&a1', '*a1', '!a1!', '@a1@', 'a:b@c', 'two words'],
  ...[
    'ABCD==',
    'a_key=',
    'Key=',
    'AB=cd',
    '/9j/4AAQ+w==',
    '{3F2504E0-4F89-11D3-9A0C-0305E82C3301}',
    'secret',
    'nullable',
  ],
])('the secret %s arrives as it is, by every route', async (value) => {
  for (const route of ROUTES) {
    const { accounts } = await loadSettings([], { ...BASE, ...route(value) });
    expect(accounts[0].clientSecret.current.reveal()).toBe(value);
  }
});

describe("a secret store's whole record", () => {
  const RECORDS = [
    '{"API key":"MARK"}',
    '{ "li.id": "app@example.com", "li.key": "MARK" }',
    '[{"name":"key","value":"MARK"}]',
    '"{\\"key\\":\\"MARK\\"}"',
    "{'key': 'MARK'}",
    'map[id:app@example.com key:MARK]',
    '@{id=app@example.com; key=MARK}',
  ];

  test.each(RECORDS)('%s draws a warning as a secret', async (record) => {
    const { warnings } = await loadSettings([], { ...BASE, LI_CLIENT_SECRET: record, LI_REDIS_PASSWORD: record });
    for (const name of ['LI_CLIENT_SECRET', 'LI_REDIS_PASSWORD']) {
      expect(warnings).toContainEqual(expect.stringContaining(`${name} looks like a secret store's whole record`));
    }
    expect(warnings.join()).not.toContain('MARK');
  });

  test.each(RECORDS)('%s is refused as the client id, which is printed', async (record) => {
    const message = await complaint({ LI_CLIENT_ID: record });
    expect(message).toMatch(/LI_CLIENT_ID: .*whole record/);
    expect(message).not.toContain('MARK');
  });

  test('over several lines is refused with its cause', async () => {
    const LI_CLIENT_SECRET_FILE = tempFile('secret', '{\r\n  "API key": "MARK"\r\n}\r\n');
    expect(await complaint({ LI_CLIENT_SECRET: '', LI_CLIENT_SECRET_FILE })).toMatch(/must hold the value alone/);
  });
});

test('a generated secret is not taken for a placeholder', () => {
  const printable = Array.from({ length: 94 }, (_, index) => String.fromCharCode(33 + index));
  const password = fc.string({ unit: fc.constantFrom(...printable), minLength: 12, maxLength: 64, size: 'max' });
  const encoded = fc
    .tuple(fc.uint8Array({ minLength: 12, maxLength: 48 }), fc.constantFrom('hex', 'base64', 'base64url'))
    .map(([bytes, encoding]) => Buffer.from(bytes).toString(encoding));
  const property = fc.property(fc.noBias(fc.oneof(password, encoded, fc.uuid())), (secret) => {
    expect(() => refuseStandIn(secret)).not.toThrow();
    expect(isRecord(secret)).toBe(false);
  });
  fc.assert(property, { ...SEEDED, numRuns: 5000 });
});

test.each([
  ['LI_ACCESS_KEY', braced('MARK')],
  ['LI_CLIENT_ID', '$(MARK)'],
  ['LI_REDIS_URL', braced('MARK')],
  ['LI_REDIS_URL', `redis://:${braced('MARK')}@localhost`],
  ['LI_REDIS_URL', 'redis://user:$MARK@localhost'],
  ['LI_REDIS_URL', 'redis+sentinel://:%MARK%@localhost/main'],
  ['LI_REDIS_URL', 'redis://:MARK@$(REDIS_HOST):6379'],
  ['HTTPS_PROXY', 'user:$MARK@localhost:3128'],
  ['LI_UPSTREAM_URL', `https://${braced('API_HOST')}`],
  ['LI_TOKEN_PARAMS', 'scope=$SCOPE'],
  ['LI_LISTEN', ':$(PORT)'],
  ['LI_ACCESS_KEY_FILE', '$HOME/key'],
  ['LI_CA_FILE', '%USERPROFILE%\\ca.pem'],
  ['LI_CONFIG', `${braced('PWD')}/li.yaml`],
])('%s=%s is refused as not expanded', async (variable, value) => {
  const message = await complaint({ [variable]: value });
  expect(message).toMatch(new RegExp(`${variable}.*not expanded`));
  expect(message).not.toContain('MARK');
});

test('a Redis URL with a wrong scheme is told from a reference', async () => {
  expect(await complaint({ LI_REDIS_URL: 'tcp://localhost:6379' })).toMatch(/expected redis:/);
  expect(await complaint({ LI_REDIS_URL: 'op://legal/redis/url' })).toMatch(/reference to a secret store/);
});

test('a flag is refused too, as Kubernetes leaves it when the variable does not exist', async () => {
  expect(await complaint({}, ['--client-id=$(ID)', '--subsite', '$(SITE)'])).toMatch(
    /--client-id.*not expanded.*\n.*--subsite.*not expanded/,
  );
});

test("what only looks like one still works: a percent-encoded password or path, and the platform's NO_PROXY", async () => {
  const { warnings } = await loadSettings([], {
    ...BASE,
    LI_REDIS_URL: 'redis://:%24%7BKEY%7D%C3%A9@localhost',
    LI_TEST_PATH: '/search?q=%C3%AB%E2%82%AC&$top=1',
    NO_PROXY: '$(NO_PROXY),.internal',
  });
  expect(warnings).toEqual([]);
});

test.each([
  ['.env', `LI_ACCESS_KEY=${braced('MARK')}`, /LI_ACCESS_KEY in .*not expanded.*Write the value itself/],
  ['li.yaml', `accessKey: ${braced('MARK')}`, /accessKey in .*not expanded/],
  ['li.yaml', 'accessKey: {{ .Values.MARK }}', /accessKey in .*not expanded/],
  ['li.yaml', 'accessKey: {{ MARK }}-2', /line 1.*not expanded/],
  ['li.yaml', 'accessKey: %MARK%', /line 1.*not expanded/],
  ['li.json', `{"accessKey": ${braced('MARK')}}`, /line 1.*not expanded/],
  ['li.yaml', 'subsite: LI\naccessKey: &MARK', /accessKey at line 2: a value that starts with & needs quotes/],
  ['li.yaml', 'accessKeyFile: &MARK', /line 1: a value that starts with & needs quotes/],
  ['li.yaml', 'accessKey: #MARK\nsubsite: LI', /starts with # needs quotes/],
  ['li.yaml', 'accessKey: !MARK', /line 1.*needs quotes/],
  ['li.yaml', 'accessKey: @MARK', /line 1.*needs quotes/],
  ['li.yaml', 'accessKey: >MARK', /line 1.*needs quotes/],
])('%s with the unquoted %j is refused', async (name, content, cause) => {
  const message = await complaint({ LI_CONFIG: tempFile(name, content) });
  expect(message).toMatch(cause);
  expect(message).not.toContain('MARK');
});

test('anchors and comments that are meant as such still work', async () => {
  const text = 'clientSecret: &key abc\naccessKey: *key\nredisUrl: # none yet\nlogLevel: #debug\n';
  const { accessKey } = await loadSettings([], { ...BASE, ...inFile('li.yaml', text) });
  expect(accessKey.current.reveal()).toBe('abc');
});
