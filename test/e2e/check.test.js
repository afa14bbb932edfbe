import { gzipSync } from 'node:zlib';
import { run } from '../../src/commands/check.ts';
import { certificate } from '../support/certificate.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/http.js';
import { runCli, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { accept, runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';

/** The command in this process, which is quicker than starting one for each case. */
async function check({ url }, args = [], env = {}) {
  let stdout = '';
  const log = import.meta.jest.spyOn(console, 'log').mockImplementation((line) => {
    stdout += `${line}\n`;
  });
  const code = await run(args, { ...SIMULATOR_CREDENTIALS, LI_UPSTREAM_URL: url, ...env }).finally(() =>
    log.mockRestore(),
  );
  return { code, stdout };
}
const answering = (status, headers) => (_req, res) => sendJson(res, status, { Title: 'MARK' }, headers);

test('it passes with one token call and one search, and shows neither token nor query nor document', async () => {
  const api = await scriptedApi(answering(200));
  const { code, stdout } = await runCli(['check'], { ...SIMULATOR_CREDENTIALS, LI_UPSTREAM_URL: `${api.url}/v2/` });
  expect({ code, tokenCalls: api.tokenCalls.length }).toEqual({ code: 0, tokenCalls: 1 });
  expect(
    api.requests.map(({ method, url, headers }) => ({ method, url, authorization: headers.authorization })),
  ).toEqual([{ method: 'GET', url: '/v2/search?q=huurrecht&start=0&rows=1', authorization: 'Bearer token-1' }]);
  expect(stdout).toMatch(
    /ok +credentials\nGot a token that lives 60m.\n\n.*GET .*\/v2\/search\nok +API: It answered 200/,
  );
  expect(stdout).not.toMatch(/token-1|huurrecht|MARK/);
});

test('it calls LI_TEST_PATH, and says when that does not work or is off', async () => {
  const api = await scriptedApi(answering(404));
  expect((await check(api, [], { LI_TEST_PATH: '/ping' })).stdout).toMatch(/LI_TEST_PATH.*cannot show/);
  expect((await check(api, ['--path', '/other'])).stdout).not.toContain('cannot show');
  expect(await check(api, [], { LI_TEST_PATH: 'off' })).toEqual({ code: 0, stdout: expect.stringContaining('is off') });
  expect(api.requests.map(({ url }) => url)).toEqual(['/ping', '/other']);
});

test('it says which account is read-only', async () => {
  const api = await scriptedApi();
  expect((await check(api, ['--read-only'])).stdout).toMatch(/ok +Account default is read-only/);
  expect((await check(api)).stdout).not.toContain('read-only');
});

test('--token-only leaves the API alone', async () => {
  const api = await scriptedApi(answering(503));
  expect({
    code: (await check(api, ['--token-only'])).code,
    tokenCalls: api.tokenCalls.length,
    requests: api.requests,
  }).toEqual({ code: 0, tokenCalls: 1, requests: [] });
});

test.each(['/documents/1001?fq=a|b', '//localhost/x'])('--path %s is sent to the API as it is', async (path) => {
  const api = await scriptedApi();
  await check(api, ['--path', path]);
  expect(api.requests.map(({ url }) => url)).toEqual([path]);
});

test('each account makes one call to the API, with the first token that it gets', async () => {
  const onToken = (res, { headers }, api) =>
    headers['x-subsitecode'] === 'BAD' ? sendJson(res, 400, { error: 'invalid_client' }) : api.grant(res);
  const api = await scriptedApi(accept, { onToken });
  const accounts = 'accounts: [{name: a, listen: 1, subsite: [LI, X]}, {name: b, listen: 2, subsite: [BAD, Y]}]';
  expect((await check(api, ['--config', tempFile('li.yaml', accounts)])).code).toBe(1);
  expect(
    api.requests.map(({ headers }) => ({ subsite: headers['x-subsitecode'], authorization: headers.authorization })),
  ).toEqual([
    { subsite: 'LI', authorization: 'Bearer token-1' },
    { subsite: 'Y', authorization: 'Bearer token-4' },
  ]);
});

test.each([
  [1, /FAILED +API: It answered 503 .*\n.*vendor's/, answering(503)],
  [1, /FAILED +API: It answered 401 .*refuses the token/, answering(401)],
  [
    1,
    /FAILED +API: It answered 403 .*refuses the token/,
    answering(403, { 'WWW-Authenticate': 'Bearer error="invalid_token"' }),
  ],
  [1, /FAILED +API: It answered 302 .*refuses the token/, answering(302), { LI_RENEW_ON: '401,302' }],
  [1, /FAILED +API: .*closed the connection/, (_req, res) => res.destroy()],
  [1, /FAILED +API: .*whole response/, (_req, res) => res.writeHead(200).write('{', () => res.destroy())],
  [1, /FAILED +API: .*within 300ms/, (_req, res) => res.writeHead(200).write('{'), { LI_UPSTREAM_TIMEOUT: '300ms' }],
  [0, /warning API: It answered 404 .*\n.*--path/, answering(404)],
  [1, /FAILED +API: It answered 403 .*\n.*firewall/, answering(403)],
  [0, /warning API: It answered 302 /, answering(302, { Location: '/login' })],
  [0, /warning API: It answered 429 .*\n.*LI_RATE_LIMIT/, answering(429)],
  [0, /warning API: It answered 200 .*web page/, answering(200, { 'Content-Type': 'text/html' })],
  [0, /ok +API: It answered 200 /, (_req, res) => res.write(Buffer.alloc(2 ** 21))],
])('it exits %d with %s, after one call', async (exitCode, line, ...[onRequest, env]) => {
  const api = await scriptedApi(onRequest);
  const { code, stdout } = await check(api, [], env);
  expect({ code, stdout, apiCalls: api.requests.length }).toEqual({
    code: exitCode,
    stdout: expect.stringMatching(line),
    apiCalls: 1,
  });
});

describe("the API's ErrorId", () => {
  const fault = (ErrorId) => JSON.stringify({ StackTrace: 'MARK', ErrorId });
  const secret = 'a b+c/d';

  test.each([
    ['as it is', fault('7f3a-01'), '7f3a-01'],
    ['as a number', fault(4711), '4711'],
    ['from a wrapper', '{"error": {"errorId": "e-1", "stack": "MARK"}}', 'e-1'],
    ['from XML', '<Error><Stack>MARK</Stack><ErrorId>e-2</ErrorId></Error>', 'e-2'],
    ['from a compressed body', gzipSync(fault('e-3')), 'e-3'],
    ['on one line', fault('a\r\nok  b\u001b[2J\u202ec'), 'a ok b [2J c'],
    ['cut short', fault('x'.repeat(100_000)), `${'x'.repeat(200)}…`],
    ['without the token', fault('for TOKEN-1'), 'for [redacted]'],
    ['without the secret', fault(`${secret} a%20b%2Bc%2Fd a+b%2Bc%2Fd`), '[redacted] [redacted] [redacted]'],
    ['without the query', fault('/search?q=huurrecht&start=0&rows=1'), '/search?[redacted]'],
    ['without half a secret', fault('x'.repeat(196) + secret), `${'x'.repeat(196)}[red…`],
  ])('is shown %s, and nothing else of the body', async (_how, body, shown) => {
    const api = await scriptedApi((_req, res) => res.writeHead(500).end(body));
    const { stdout } = await check(api, [], { LI_CLIENT_SECRET: secret });
    expect(stdout).toContain(`FAILED  API: It answered 500 (ErrorId ${shown}) in `);
    expect(stdout).not.toContain('MARK');
  });

  test.each([
    ['in a good response', 200, fault('MARK')],
    ['that is an object', 500, fault({ a: 'MARK' })],
    ['that is blank', 500, fault(' \n')],
    ['in a body over 1 MiB', 500, fault('MARK'.repeat(2 ** 19))],
  ])('is left out %s', async (_what, status, body) => {
    const { stdout } = await check(await scriptedApi((_req, res) => res.writeHead(status).end(body)));
    expect(stdout).toContain(`It answered ${status} in `);
    expect(stdout).not.toContain('MARK');
  });

  test.each([401, 404, 503])('is in the JSON for a %d', async (status) => {
    const api = await scriptedApi((_req, res) => res.writeHead(status).end(fault('e-4')));
    const { steps } = JSON.parse((await check(api, ['--json'])).stdout);
    expect(steps.at(-1).detail).toContain(`${status} (ErrorId e-4)`);
  });
});

test('it fails when only the API is out of reach', async () => {
  const LI_TOKEN_URL = `${(await scriptedApi()).url}/token`;
  const { code, stdout } = await check({ url: `http://127.0.0.1:${await freePort()}` }, [], { LI_TOKEN_URL });
  expect({ code, stdout }).toEqual({
    code: 1,
    stdout: expect.stringMatching(/ok +credentials[\s\S]*FAILED +API: .*ECONNREFUSED/),
  });
});

test('it warns of a Redis that is absent, and still passes', async () => {
  const LI_REDIS_URL = `redis://:hush@127.0.0.1:${await freePort()}`;
  const { code, stdout } = await runCli(['check'], {
    ...SIMULATOR_CREDENTIALS,
    LI_UPSTREAM_URL: (await runSimulator()).url,
    LI_REDIS_URL,
  });
  expect({ code, stdout }).toEqual({
    code: 0,
    stdout: expect.stringMatching(/warning Redis is unavailable \(ECONNREFUSED\).*LI_REDIS_URL/),
  });
  expect(stdout).not.toContain('hush');
});

test.each([
  // No resolver is asked about a label this long.
  ['DNS', async () => ({ url: `https://${'a'.repeat(64)}.invalid` })],
  ['TCP', async () => ({ url: `http://127.0.0.1:${await freePort()}` })],
  ['TLS', async () => scriptedApi(accept, { tls: await certificate() })],
  ['TLS', async () => ({ url: (await scriptedApi()).url.replace('http', 'https') })],
  ['answer', () => scriptedApi(accept, { onToken: (res) => res.end('<html>') })],
  ['credentials', () => runSimulator({ clientSecret: 'other' })],
])('it names %s as the step that failed, with a setting to look at', async (step, upstream) => {
  const { code, stdout } = await check(await upstream());
  expect({ code, stdout }).toEqual({
    code: 1,
    stdout: expect.stringMatching(new RegExp(`FAILED +${step}: .*\n.*LI_[A-Z]+.*\n$`)),
  });
});

describe('--json', () => {
  test('has each step with its outcome, and gives the time to the step that took it', async () => {
    const tls = await certificate();
    const onToken = (res, _call, api) => setTimeout(api.grant, 100, res, { expires_in: 0 });
    const api = await scriptedApi(answering(500), { tls, onToken });
    const { code, stdout } = await check(api, ['--json'], { LI_CA_FILE: tls.file, LI_LOGLEVEL: 'info' });
    const { ok, steps } = JSON.parse(stdout);
    expect({ code, ok }).toEqual({ code: 1, ok: false });
    expect(steps.map(({ step, outcome }) => `${step} ${outcome}`).join(', ')).toBe(
      'settings ok, settings warning, DNS ok, TCP ok, TLS ok, answer ok, credentials ok, lifetime warning, API failed',
    );
    const named = Object.fromEntries(steps.map((each) => [each.step, each]));
    expect(steps.filter(({ durationMs }) => !(durationMs >= 0))).toEqual([]);
    expect(named.TLS.durationMs).toBeGreaterThan(0);
    expect(named.answer.durationMs).toBeGreaterThan(90);
    expect(named.credentials.lifetimeSeconds).toBe(300);
    expect(named.API).toMatchObject({ account: 'default', subsite: 'LI', status: 500, call: `GET ${api.url}/search` });
    expect(stdout).not.toMatch(/token-1|simulator-secret|huurrecht/);
  });

  test('is all that is printed, for bad settings too', async () => {
    const args = ['check', '--json', '--path', 'search?q=MARK', '--nope'];
    const { code, stdout, stderr } = await runCli(args, { LI_CLIENT_ID: 'a' });
    expect({ code, stderr }).toEqual({ code: 2, stderr: '' });
    const problems = [/--nope/, /--path .*starts with \//, /LI_CLIENT_SECRET is missing/].map((each) =>
      expect.stringMatching(each),
    );
    expect(JSON.parse(stdout)).toMatchObject({ ok: false, steps: [{ step: 'settings', outcome: 'failed', problems }] });
    expect(stdout).not.toContain('MARK');
  });
});

test.each([
  [['--token-only', '--path', '/a'], /keep one/],
  [['--path', '/search?q=beëindiging'], /percent-encoded/],
])('%j is refused before any call', async (args, cause) => {
  const api = await scriptedApi();
  await expect(check(api, args)).rejects.toMatchObject({ exitCode: 2, message: expect.stringMatching(cause) });
  expect(api.tokenCalls).toEqual([]);
});

describe('what the vendor said', () => {
  const saying = (status, headers, body) => scriptedApi((_req, res) => res.writeHead(status, headers).end(body));
  const apiStep = async (api, args = [], env = {}) => {
    const { code, stdout } = await check(api, ['--json', ...args], env);
    return { code, ...JSON.parse(stdout).steps.at(-1) };
  };

  test.each([
    ['JSON', '{"Message":"An API version is required."}'],
    ['a bare JSON string', '"An API version is required."'],
    ['XML', '<Error><Message>An API version is required.</Message></Error>'],
    ['XML with a namespace', '<a:Error><a:Message lang="en">\n An API version is required.\n</a:Message></a:Error>'],
    ['a bare XML string', '<string xmlns="urn:example">An API version is required.</string>'],
    ['a list of errors', '{"errors":["An API version is required."]}'],
    ['errors by parameter', '{"title":"An API","errors":{"v":["version is required."],"stack":"MARK"}}'],
    ["Solr's error", '{"error":{"msg":"An API version is required.","code":400}}'],
    ['the title of a web page', '<html><title>An API version\n is required.</title><p>MARK'],
    ['plain text', 'An API version is required.\r\n'],
  ])('is quoted from %s, and a warning fails it only with --strict', async (_form, body) => {
    const api = await saying(400, {}, body);
    const said = expect.stringContaining('It says: An API version is required.\n');
    expect(await check(api)).toEqual({ code: 0, stdout: said });
    expect(await check(api, ['--strict'])).toEqual({ code: 1, stdout: said });
  });

  test('is short, and holds no secret, token or control character', async () => {
    const Message = `simulator-secret token-1 \u001b[2J${'x'.repeat(500)}`;
    const { message } = await apiStep(await saying(400, {}, JSON.stringify({ Message })));
    expect(message).toMatch(/^\[redacted\] \[redacted\] \[2Jx{175}…$/);
  });

  test("has a gateway's headers and no others, and its 403 to a search fails", async () => {
    const gateway = { server: 'cloudflare', 'cf-ray': '8a1-AMS', 'cf-mitigated': 'challenge' };
    const api = await saying(403, { ...gateway, 'Set-Cookie': 'MARK', 'X-Other': 'MARK' });
    expect(await apiStep(api, ['--path', '/v2/search?q=a'])).toMatchObject({ code: 1, outcome: 'failed' });
    expect(await apiStep(api, ['--path', '/api/v3/search?q=a'])).toMatchObject({ code: 1, outcome: 'failed' });
    expect(await apiStep(api, ['--path', '/documents/1'])).toMatchObject({ code: 0, outcome: 'warning' });
    expect((await apiStep(api)).headers).toEqual(gateway);
    expect((await check(api)).stdout).toMatch(/cf-mitigated: challenge\n +cf-ray: 8a1-AMS/);
  });

  test('has those headers too when the gateway blocks the login', async () => {
    const api = await scriptedApi(accept, { onToken: (res) => res.writeHead(403, { 'CF-Ray': '8a1-AMS' }).end() });
    expect(await apiStep(api)).toMatchObject({ code: 1, step: 'answer', headers: { 'cf-ray': '8a1-AMS' } });
  });

  test("has a redirect's target without its query", async () => {
    const api = await saying(
      302,
      { Location: '/Account/Login?ReturnUrl=MARK' },
      'Found: /Account/Login?ReturnUrl=MARK',
    );
    expect((await check(api)).stdout).not.toContain('MARK');
    expect(await apiStep(api)).toMatchObject({
      location: '/Account/Login',
      advice: expect.stringContaining('LI_RENEW_ON'),
    });
  });

  test('is of a success only the limit that it announces, and --strict passes', async () => {
    const api = await saying(200, { 'X-RateLimit-Limit': '100', Server: 'IIS' }, '{"Message":"MARK"}');
    const { code, message, headers } = await apiStep(api, ['--strict']);
    expect({ code, message, headers }).toEqual({
      code: 0,
      message: undefined,
      headers: { 'x-ratelimit-limit': '100' },
    });
  });
});
