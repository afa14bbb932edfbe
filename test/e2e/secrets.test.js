import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import request from 'supertest';
import { secretVolume, tempFolder } from '../support/files.js';
import { connect } from '../support/http.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, proxyTo, runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { until } from '../support/wait.js';

describe('rotation', () => {
  async function withVolume(secret, options) {
    const simulator = await runSimulator();
    const volume = secretVolume({ id: 'app@example.com\n', secret });
    const env = {
      LI_CLIENT_ID: '',
      LI_CLIENT_SECRET: '',
      LI_CLIENT_ID_FILE: volume.path('id'),
      LI_CLIENT_SECRET_FILE: volume.path('secret'),
    };
    return { simulator, volume, sidecar: await runSidecar(simulator, env, options) };
  }

  test('each swap of the volume is used, and an id and secret that change together cost one call', async () => {
    const { simulator, volume } = await withVolume('simulator-secret');
    for (const round of [2, 3]) {
      Object.assign(simulator.behaviour, { clientId: `id${round}`, clientSecret: `secret${round}` });
      volume.update({ id: `id${round}`, secret: `secret${round}\r\n` });
      await until(() => simulator.counts.tokensIssued === round);
    }
    expect(simulator.counts.tokenCalls).toBe(3);
  });

  test('an empty or wrong secret does not cost the valid token', async () => {
    const { simulator, volume, sidecar } = await withVolume('simulator-secret');
    volume.update({ secret: '' });
    expect(await sidecar.logged('unusable')).toMatchObject({
      setting: 'LI_CLIENT_SECRET_FILE',
      reason: 'the file is empty',
    });
    expect(simulator.counts.tokenCalls).toBe(1);
    volume.update({ secret: 'wrong' });
    await sidecar.logged('credentials rejected');
    await request(sidecar.url).get('/search').expect(200);
    expect(await sidecar.metric('credentials_rejected')).toBe(1);
  });

  test('a placeholder in the file of the access key opens nothing: the old key stays, and the log says why', async () => {
    const volume = secretVolume({ key: 'old-key' });
    const { sidecar } = await proxyTo(accept, { LI_ACCESS_KEY_FILE: volume.path('key') });
    volume.update({ key: '$(MY_KEY)' });
    const line = await sidecar.logged('unusable');
    expect(line).toMatchObject({ setting: 'LI_ACCESS_KEY_FILE', reason: expect.stringContaining('not expanded') });
    expect(JSON.stringify(line)).not.toContain('MY_KEY');
    const statusWith = async (key) =>
      (await sidecar.call('/x', { headers: { Authorization: `Bearer ${key}` } })).status;
    expect({ oldKey: await statusWith('old-key'), placeholder: await statusWith('$(MY_KEY)') }).toEqual({
      oldKey: 200,
      placeholder: 401,
    });
  });

  test('a corrected secret ends the slow back-off at once', async () => {
    const { volume, sidecar } = await withVolume('wrong', { ready: false });
    await sidecar.logged('credentials rejected');
    volume.update({ secret: 'simulator-secret' });
    await sidecar.ready();
    expect(await sidecar.metric('token_fetches_total', { trigger: 'secret_changed', outcome: 'success' })).toBe(1);
    expect(await sidecar.metric('credentials_rejected')).toBe(0);
  });
});

describe('a client id that changes to another account', () => {
  /** Each token names its account and subsite. A login fails while `isRefused` says so, and only Ann owns the dossier. */
  async function annThenBob(env, isRefused = () => false) {
    const onToken = (res, { form, headers }, api) => {
      const name = `${form.client_id}-${headers['x-subsitecode']}`;
      if (isRefused(name)) sendJson(res, 400, { error: 'invalid_client' });
      else api.grant(res, { access_token: `${name}-${api.tokenCalls.length}` });
    };
    const onRequest = ({ url, headers }, res) =>
      res.writeHead(url === '/dossiers/7' && !headers.authorization.includes('ann') ? 401 : 200).end();
    const api = await scriptedApi(onRequest, { onToken });
    const volume = secretVolume({ id: 'ann', secret: 'first' });
    const tokenFile = join(tempFolder(), 'token');
    const files = { LI_CLIENT_ID_FILE: volume.path('id'), LI_CLIENT_SECRET_FILE: volume.path('secret') };
    const settings = { LI_CLIENT_ID: '', LI_CLIENT_SECRET: '', LI_TOKEN_FILE: tokenFile, ...files, ...env };
    const sidecar = await runSidecar(api, settings);
    const change = async (files) => {
      const logins = api.tokenCalls.length;
      volume.update(files);
      await until(async () => (await sidecar.metric('token_fetches_total')) === 2 * logins);
    };
    const accountsSeen = () => [
      ...new Set(api.requests.map(({ headers }) => /ann|bob/.exec(headers.authorization)[0])),
    ];
    return { api, sidecar, tokenFile, change, accountsSeen };
  }

  test("a request that the new account may not make is not sent again with the old one's token", async () => {
    const { sidecar, tokenFile, change, accountsSeen } = await annThenBob();
    await change({ id: 'bob' });
    const { status } = await sidecar.call('/dossiers/7', { method: 'DELETE' });
    expect({ status, accounts: accountsSeen() }).toEqual({ status: 401, accounts: ['bob'] });
    expect(readFileSync(tokenFile, 'utf8')).toMatch(/^bob-LI/);
  });

  test('until the new account has a token, it carries on as the old one, and says so', async () => {
    const { sidecar, change, accountsSeen } = await annThenBob({}, (name) => name.startsWith('bob'));
    await change({ id: 'bob' });
    const { status } = await sidecar.call('/search');
    expect({ status, accounts: accountsSeen() }).toEqual({ status: 200, accounts: ['ann'] });
    expect((await sidecar.admin('/status')).json).toMatchObject({
      summary: expect.stringContaining('still uses the token of the previous client id'),
      accounts: [{ tokens: [{ valid: true, previousClient: true }] }],
    });
  });

  test("a subsite that the new account cannot log in to loses the old one's token, in the token file too", async () => {
    const { sidecar, tokenFile, change, accountsSeen } = await annThenBob(
      { LI_SUBSITE: 'LI,ACME' },
      (name) => name === 'bob-LI',
    );
    await change({ id: 'bob' });
    const { code } = (await sidecar.call('/search')).json;
    expect({ code, accounts: accountsSeen(), hasFile: existsSync(tokenFile) }).toEqual({
      code: 'credentials_rejected',
      accounts: [],
      hasFile: false,
    });
  });

  test('a changed secret alone keeps the previous token, for a new one that does not work yet', async () => {
    const { api, sidecar, change } = await annThenBob();
    await change({ secret: 'second' });
    api.onRequest = ({ headers }, res) => res.writeHead(headers.authorization.endsWith('-1') ? 200 : 401).end();
    await request(sidecar.url).get('/search').expect(200);
  });
});

describe('the token file', () => {
  test('is private, is replaced rather than rewritten, and is gone after a stop', async () => {
    const folder = tempFolder();
    const path = join(folder, 'token');
    writeFileSync(path, 'left behind', { mode: 0o644 });
    const clock = skippingClock();
    const { api, sidecar } = await proxyTo(accept, { LI_TOKEN_FILE: path, LI_SUBSITE: 'LI,OTHER' }, { clock });
    const first = statSync(path);
    expect(first.mode & 0o777).toBe(0o600);
    await sidecar.call('/x');
    expect(`Bearer ${readFileSync(path)}`).toBe(api.requests[0].headers.authorization);

    clock.skip(3_600_000);
    await sidecar.call('/x');
    await sidecar.call('/x', { headers: { 'X-SubSiteCode': 'other' } });
    expect(readFileSync(path, 'utf8')).toBe('token-3');
    expect(statSync(path)).not.toHaveProperty('ino', first.ino);
    expect(readdirSync(folder)).toEqual(['token']);
    await sidecar.stop();
    expect(readdirSync(folder)).toEqual([]);
  });

  // The usual umask would take the group's right to write away.
  test.each([
    ['0640', 0o640],
    ['660', 0o660],
    ['0o440', 0o440],
  ])('has the mode %s if LI_TOKEN_FILE_MODE says so', async (text, mode) => {
    const path = join(tempFolder(), 'token');
    await proxyTo(accept, { LI_TOKEN_FILE: path, LI_TOKEN_FILE_MODE: text });
    expect(statSync(path).mode & 0o777).toBe(mode);
  });

  test('is removed when its token runs out, and at a start that gets none', async () => {
    const path = join(tempFolder(), 'token');
    const simulator = await runSimulator({ tokenLifetime: 2 });
    await runSidecar(simulator, { LI_TOKEN_FILE: path });
    simulator.behaviour.tokenStatus = 500;
    expect(readdirSync(dirname(path))).toEqual(['token']);
    await until(() => !existsSync(path));

    writeFileSync(path, 'left behind');
    await runSidecar(simulator, { LI_TOKEN_FILE: path }, { ready: false });
    expect(readdirSync(dirname(path))).toEqual([]);
  });

  test('that cannot be written is logged, and costs no request', async () => {
    const folder = join(tempFolder(), 'gone');
    mkdirSync(folder);
    const clock = skippingClock();
    const { sidecar } = await proxyTo(accept, { LI_TOKEN_FILE: join(folder, 'token') }, { clock });
    rmSync(folder, { recursive: true });
    clock.skip(3_600_000);
    await request(sidecar.url).get('/x').expect(200);
    expect(await sidecar.logged('LI_TOKEN_FILE')).toMatchObject({ level: 'error', code: 'ENOENT' });
  });
});

test('no secret, token, query, header or body shows in a log, metric, status or error, whatever fails', async () => {
  const secret = 'MARK+secret é';
  const api = await scriptedApi(accept, { onToken: (res) => api.grant(res, { access_token: 'MARK-token' }) });
  const clock = skippingClock();
  const env = {
    LI_CLIENT_ID: 'MARK-id@example.com',
    LI_CLIENT_SECRET: secret,
    LI_ACCESS_KEY: 'MARK-key',
    LI_CLIENT_AUTH: 'basic',
    LI_RETRY_TIMEOUT: '0',
  };
  const settings = { LI_LOG_LEVEL: 'debug', LI_UPSTREAM_TIMEOUT: '300ms', LI_TOKEN_URL: `${api.url}/?k=MARK/token` };
  const sidecar = await runSidecar(api, { ...env, ...settings }, { clock });
  const shown = [];
  const ask = async (headers, method = 'POST') => {
    const options = {
      method,
      body: method === 'POST' ? 'MARK-body' : '',
      headers: { Authorization: 'Bearer MARK-key', 'X-A': 'MARK', ...headers },
    };
    const { rawHeaders, text, json } = await sidecar.call('/documents/MARK?q=MARK-query', options);
    shown.push(rawHeaders, text, (await sidecar.admin('/')).text, (await sidecar.admin('/readyz')).text);
    return json?.code;
  };

  const codes = [
    await ask({ Authorization: 'Bearer MARK-wrong' }),
    await ask({ 'X-SubSiteCode': 'MARK' }),
    await ask({}, 'TRACE'),
  ];
  for (const onRequest of [
    () => {},
    (req) => req.socket.end('MARK garbage\r\n'),
    (_req, res) => res.writeHead(401).end(),
  ]) {
    api.onRequest = onRequest;
    codes.push(await ask());
  }
  shown.push(await connect(sidecar.url, 'GET /?MARK HTTP/1.1\r\nMARK bad\r\n\r\n').closed);

  clock.skip(3_600_000);
  const echo = ({ headers }) =>
    `<b>\r\n${'x'.repeat(170)} ${secret} ${secret.toLowerCase()} ${encodeURIComponent(secret)} ${headers.authorization} MARK-token ${env.LI_CLIENT_ID}`;
  const failures = [
    (res) => res.end('{"access_token": "MARK-broken'),
    (res, call) => sendJson(res, 500, { Message: echo(call).slice(170), ErrorId: secret }),
    (res, call) => sendJson(res, 400, { error: 'no', error_description: echo(call) }),
  ];
  api.onToken = (res, call) => failures.shift()(res, call);
  codes.push(await ask());
  await sidecar.logged('credentials rejected');
  codes.push(await ask());

  expect(codes).toEqual([
    ...[
      'access_denied',
      'unknown_subsite',
      'method_not_allowed',
      'upstream_timeout',
      'upstream_unreachable',
      undefined,
    ],
    ...['token_unavailable', 'credentials_rejected'],
  ]);
  expect(sidecar.logs.find(({ msg }) => msg === 'request')).toMatchObject({ method: 'POST', route: '/documents/:id' });
  for (const path of ['/metrics', '/status', '/startupz']) shown.push((await sidecar.admin(path)).text);
  const everything = JSON.stringify([shown, sidecar.logs]);
  expect(everything).toContain('[redacted]');
  // The last is how the Basic credentials begin.
  expect(everything.match(/.{0,40}(MARK|mark\+|TUFSS).{0,40}/g)).toBeNull();
});

test("the vendor's HTML and line breaks stay text", async () => {
  const error_description = '<script>alert(1)</script>\r\nX-Evil: 1\u001b[2J\u2028';
  const api = await scriptedApi(accept, { onToken: (res) => sendJson(res, 400, { error: 'no', error_description }) });
  const sidecar = await runSidecar(api, {}, { ready: false });
  const { headers, json } = await sidecar.call('/x');
  expect(json.detail).toContain('<script>alert(1)</script> X-Evil: 1 [2J)');
  expect(JSON.stringify(headers)).not.toMatch(/evil|script/i);
  const page = await sidecar.admin('/');
  expect(page.text).toContain('&#60;script&#62;alert(1)');
  expect(page.text).not.toContain('<script');
  expect(page.headers['content-security-policy']).toContain("default-src 'none'");
  expect((await sidecar.admin('/startupz')).headers['content-type']).toMatch(/^text\/plain/);
});

test('a secret file that turns unusable gives a finding and a metric, until it is mended', async () => {
  const volume = secretVolume({ secret: 'simulator-secret' });
  const env = { LI_CLIENT_SECRET: '', LI_CLIENT_SECRET_FILE: volume.path('secret') };
  const sidecar = await runSidecar(await runSimulator(), env);
  const isUnusable = () => sidecar.metric('file_unusable', { setting: 'LI_CLIENT_SECRET_FILE' });
  expect(await isUnusable()).toBe(0);
  volume.update({ secret: '<no value>' });
  await until(isUnusable);
  await request(sidecar.url).get('/search').expect(200);
  expect((await sidecar.admin('/status')).json).toMatchObject({
    health: 'degraded',
    appAffected: false,
    summary: expect.stringMatching(/^The file in LI_CLIENT_SECRET_FILE cannot be used/),
  });
  volume.update({ secret: 'simulator-secret' });
  await until(async () => !(await isUnusable()));
  expect((await sidecar.admin('/status')).json.findings).toEqual([]);
});
