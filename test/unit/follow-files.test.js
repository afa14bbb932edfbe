import { rmSync, writeFileSync } from 'node:fs';
import { followFiles, statesOf } from '../../src/config/follow-files.ts';
import { loadSettings } from '../../src/config/load.ts';
import { NAMES } from '../../src/config/table.ts';
import { readOptions } from '../../src/telemetry/tracing/options.ts';
import { createLogger } from '../../src/util/logger.ts';
import { certificate } from '../support/certificate.js';
import { fakeClock } from '../support/fake-clock.js';
import { tempFile } from '../support/files.js';

const [own, other] = [await certificate(), await certificate(['other'])];
const CONTENTS = {
  LI_CLIENT_ID_FILE: 'app@example.com',
  LI_CLIENT_SECRET_FILE: 'hush',
  LI_ACCESS_KEY_FILE: 'open-sesame',
  LI_CA_FILE: own.cert,
  LI_REDIS_URL_FILE: 'rediss://127.0.0.1:1',
  LI_REDIS_PASSWORD_FILE: 'a/b+c',
  LI_REDIS_CERT_FILE: own.cert,
  LI_REDIS_KEY_FILE: own.key,
};

const load = (env) => loadSettings([], { LI_UPSTREAM_URL: 'http://127.0.0.1:1', ...env });

function follow(files) {
  const clock = fakeClock();
  const logs = [];
  followFiles(files, clock, createLogger('info', { write: (line) => logs.push(JSON.parse(line)) }));
  const unusable = () => statesOf(files).filter(({ cause }) => cause);
  /** Without `content`, the file is deleted. Gives what is unusable a poll later. */
  const change = async (path, content) => {
    if (content === undefined) rmSync(path);
    else writeFileSync(path, content);
    await clock.advance(1000);
    return unusable();
  };
  return { logs, unusable, change };
}

async function followAll() {
  const paths = Object.fromEntries(Object.entries(CONTENTS).map(([name, text]) => [name, tempFile('file', text)]));
  const { followedFiles } = await load(paths);
  return { paths, followedFiles, ...follow(followedFiles) };
}

test('every followed file has a state under the name of its variable, also while it is usable', async () => {
  const followed = NAMES.filter(({ key, setting }) => setting.followed || (setting.rotates && key.endsWith('File')));
  const { followedFiles } = await followAll();
  expect(statesOf(followedFiles)).toEqual(followed.map(({ variable }) => ({ setting: variable })));
});

test.each(Object.keys(CONTENTS))('%s is unusable from when it is spoilt until it is mended', async (setting) => {
  const { paths, change } = await followAll();
  expect(await change(paths[setting], '<no value>')).toEqual([{ setting, cause: expect.any(String) }]);
  expect(await change(paths[setting], undefined)).toEqual([{ setting, cause: 'there is no such file' }]);
  expect(await change(paths[setting], CONTENTS[setting])).toEqual([]);
});

test('the cause does not quote the file', async () => {
  const { paths, change } = await followAll();
  const [{ cause }] = await change(paths.LI_REDIS_URL_FILE, 'redis://:MARK/MARK@host');
  expect(cause).toContain('percent-encode');
  expect(cause).not.toContain('MARK');
});

test('a certificate and a key are both unusable while they are not a pair', async () => {
  const { paths, change } = await followAll();
  const cause = expect.stringContaining('LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE are not a pair');
  expect(await change(paths.LI_REDIS_CERT_FILE, other.cert)).toEqual([
    { setting: 'LI_REDIS_CERT_FILE', cause },
    { setting: 'LI_REDIS_KEY_FILE', cause },
  ]);
  expect(await change(paths.LI_REDIS_KEY_FILE, other.key)).toEqual([]);
});

test("an account's own file names the account, and one that all accounts share names none", async () => {
  const [shared, clientSecretFile] = [tempFile('shared', 'hush'), tempFile('own', 'quiet')];
  const accounts = [
    { name: 'app', listen: 'localhost:1001' },
    { name: 'job', listen: 'localhost:1002', clientId: 'job@example.com', clientSecretFile },
  ];
  const LI_CONFIG = tempFile('li.json', JSON.stringify({ clientId: 'a', clientSecretFile: shared, accounts }));
  const { change } = follow((await load({ LI_CONFIG })).followedFiles);
  await change(shared, '');
  expect(await change(clientSecretFile, '')).toEqual([
    { setting: 'LI_CLIENT_SECRET_FILE', account: undefined, cause: 'the file is empty' },
    { setting: 'LI_CLIENT_SECRET_FILE', account: 'job', cause: 'the file is empty' },
  ]);
});

test("the collector's files have states too, and a pair that is wrong from the start shows at once", async () => {
  const { files } = readOptions({
    OTEL_EXPORTER_OTLP_CERTIFICATE: tempFile('ca', own.cert),
    OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE: tempFile('cert', own.cert),
    OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY: tempFile('key', other.key),
  });
  const { unusable } = follow(Object.values(files));
  expect(unusable().map(({ setting }) => setting)).toEqual([
    'OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE',
    'OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY',
  ]);
});

test('a new URL in a file draws the warnings that it would draw at the start', async () => {
  const { paths, change, logs } = await followAll();
  expect(await change(paths.LI_REDIS_URL_FILE, 'rediss://127.0.0.1:1?db=2')).toEqual([]);
  expect(logs.map(({ msg }) => msg)).toEqual([
    'secret file changed',
    expect.stringContaining('LI_REDIS_URL_FILE has the option db, which is not used'),
  ]);
});
