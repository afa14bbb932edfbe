// No part of a URL is ignored in silence, and no warning shows a secret.
import { loadSettings } from '../../src/config/load.ts';
import { remarksOnCollectorUrl } from '../../src/config/url-remarks.ts';
import { readOptions } from '../../src/telemetry/tracing/options.ts';
import { certificate } from '../support/certificate.js';
import { tempFile } from '../support/files.js';

const BASE = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: 'hush', LI_UPSTREAM_URL: 'http://127.0.0.1:1' };
const warningsOf = async (env) => (await loadSettings([], { ...BASE, ...env })).warnings;

test.each([
  ['LI_REDIS_URL', 'redis://:p%2F@host/2'],
  ['LI_REDIS_URL', 'redis://host?ssl=false'],
  ['LI_REDIS_URL', 'rediss://host?ssl=true&ssl_cert_reqs=required'],
  ['LI_REDIS_URL', 'rediss+sentinel://:a@b@host:1,host:2/main'],
  ['HTTPS_PROXY', 'http://user:p%2F@proxy.example:3128/'],
  ['HTTPS_PROXY', 'proxy.example:3128'],
  ['LI_TOKEN_URL', 'https://login.example/token?tenant=a'],
  ['LI_ALLOWED_HOSTS', 'app.example,[::1]'],
])('all of %s=%s is used, so it draws no warning', async (name, value) => {
  expect(await warningsOf({ [name]: value })).toEqual([]);
});

test.each([
  ['LI_REDIS_URL', 'redis://:MARK@host:6380?ssl=true', /the option ssl, so TLS is on.*rediss.*older releases/],
  ['LI_REDIS_URL', 'rediss://host?ssl=false', /the option ssl, which is not used/],
  ['LI_REDIS_URL', 'redis://host?ssl=', /the option ssl, which is not used.*rediss/],
  ['LI_REDIS_URL', 'rediss://host?ssl_cert_reqs=none', /ssl_cert_reqs, which is not used.*always checked/],
  ['LI_REDIS_URL', 'rediss://host?skip_verify=true', /skip_verify, which is not used.*always checked/],
  ['LI_REDIS_URL', 'rediss://host?ssl_ca_certs=/MARK.pem', /ssl_ca_certs, which is not used.*LI_CA_FILE/],
  ['LI_REDIS_URL', 'redis://host?password=MARK', /the option password, which is not used.*before the host/],
  ['LI_REDIS_URL', 'redis://host?db=2', /the option db, which is not used.*end of the path/],
  ['LI_REDIS_URL', 'redis+sentinel://host/main?dial_timeout=3', /the option dial_timeout, which is not used/],
  ['LI_REDIS_URL', 'redis://host?MARK=', /an option whose name may be a secret/],
  ['LI_REDIS_URL', 'redis+sentinel://user:12/MARK@host', /an @ after its host.*%2F/],
  ['HTTPS_PROXY', 'http://proxy.example/MARK.pac', /a path, which is not used/],
  ['HTTPS_PROXY', 'proxy.example:3128?tls=true', /the option tls, which is not used.*https:\/\//],
  ['LI_ALLOWED_HOSTS', 'https://app.example', /a scheme, which is not used/],
  ['LI_ALLOWED_HOSTS', 'a,app.example:8443', /a port, which is not used/],
])('%s=%s draws a warning that names the part', async (name, value, wanted) => {
  const warnings = await warningsOf({ [name]: value });
  expect(warnings).toEqual([expect.stringMatching(wanted)]);
  expect(warnings[0]).toMatch(new RegExp(`^${name} has `));
  expect(warnings[0]).not.toContain('MARK');
});

test.each([
  ['LI_REDIS_URL', 'redis://host?password=a&MARK=b,MARK;MARK=c'],
  ['LI_REDIS_URL', 'redis://user:12?MARK=a@host'],
  ['HTTPS_PROXY', 'http://user:12/MARK?MARK=a@proxy.example'],
])('the pieces of the password in %s=%s are not taken for names to show', async (name, value) => {
  const said = (await warningsOf({ [name]: value })).join('\n');
  expect(said).toContain('may be a secret');
  expect(said).not.toMatch(/mark/i);
});

test.each([
  ['LI_REDIS_URL', 'redis://:MARK/MARK@host:6380'],
  ['LI_REDIS_URL', 'rediss://:/MARK=@host:6380/0'],
  ['LI_REDIS_URL', 'redis://user:12/MARK@host'],
  ['LI_REDIS_URL', 'redis://:MARK?MARK@host'],
  ['LI_REDIS_URL', 'redis://user:12#MARK@host'],
  ['LI_REDIS_URL', 'redis+sentinel://:MARK/MARK@host:1/main'],
  ['LI_REDIS_URL', 'redis+sentinel://:MARK/MARK@host:1'],
  ['HTTPS_PROXY', 'user:MARK/MARK@proxy.example:3128'],
])('%s=%s is refused with the advice to percent-encode', async (name, value) => {
  const { message } = await warningsOf({ [name]: value }).catch((error) => error);
  expect(message).toContain('percent-encode them (/ as %2F');
  expect(message).not.toContain('MARK');
});

test.each([
  ['LI_REDIS_URL', 'redis://host#ssl=true'],
  ['HTTPS_PROXY', 'http://proxy.example#a'],
  ['LI_UPSTREAM_URL', 'http://127.0.0.1:1#a'],
  ['LI_TOKEN_URL', 'http://127.0.0.1:1/token#a'],
])('%s=%s is refused for its fragment', async (name, value) => {
  await expect(warningsOf({ [name]: value })).rejects.toThrow('without a fragment (#)');
});

test('a client certificate counts as used when an option asks for TLS', async () => {
  const { file, key } = await certificate();
  const files = { LI_REDIS_CERT_FILE: file, LI_REDIS_KEY_FILE: tempFile('key', key) };
  const warnings = await warningsOf({ ...files, LI_REDIS_URL: 'redis://host?tls=1' });
  expect(warnings).toEqual([expect.stringContaining('so TLS is on')]);
});

test.each([
  ['https://user:MARK@collector/v1?key=MARK', {}, true, []],
  ['http://collector', { Authorization: 'MARK' }, false, []],
  ['https://user:MARK@collector', { Authorization: 'MARK' }, false, ['a user or password, which is not used']],
  ['http://collector', {}, true, ['certificates are not used']],
  ['https://user:12/MARK@collector', {}, false, ['%2F']],
])("the collector's URL %s, with the headers %j and TLS files %j, draws %j", (url, headers, hasTlsFiles, wanted) => {
  const remarks = remarksOnCollectorUrl(new URL(url), headers, hasTlsFiles);
  expect(remarks).toEqual(wanted.map((text) => expect.stringContaining(text)));
  expect(remarks.join()).not.toContain('MARK');
});

test("those remarks are among tracing's warnings", async () => {
  const env = { OTEL_EXPORTER_OTLP_CERTIFICATE: (await certificate()).file };
  expect(readOptions(env).warnings).toEqual([expect.stringContaining('ENDPOINT does not start with https://')]);
});

test.each(['LI_UPSTREAM_URL', 'LI_TOKEN_URL'])('a fragment in %s is refused, and not shown', async (name) => {
  await expect(warningsOf({ [name]: 'http://127.0.0.1:1/#MARK' })).rejects.toThrow(
    `${name} is "http://127.0.0.1:1/#…": expected a URL without a fragment`,
  );
});
