import https from 'node:https';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { certificate } from '../support/certificate.js';
import { freePort, serve } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { accept, connectProxy, scriptedApi } from '../support/upstreams.js';
import { gate } from '../support/wait.js';

// The provider warns at length that it is not set up for production.
import.meta.jest.spyOn(console, 'warn').mockImplementation(() => {});
const { default: Provider } = await import('oidc-provider');

test.each([
  ['body', 'client_secret_post'],
  ['basic', 'client_secret_basic'],
])('a token from oidc-provider, by %s, is one that the provider vouches for', async (LI_CLIENT_AUTH, method) => {
  const tls = await certificate();
  const server = https.createServer(tls);
  const issuer = await serve(server);
  const client = { grant_types: ['client_credentials'], response_types: [], redirect_uris: [] };
  const provider = new Provider(issuer.url, {
    clients: [
      { ...client, client_id: 'jan+api@example.com', client_secret: 'a+b&c=d%e f', token_endpoint_auth_method: method },
      { ...client, client_id: 'api', client_secret: 'api-secret' },
    ],
    features: {
      clientCredentials: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      devInteractions: { enabled: false },
    },
    ttl: { ClientCredentials: 600 },
  });
  server.on('request', provider.callback());

  const api = await scriptedApi(
    (req, res) => {
      const headers = { 'Content-Type': 'application/x-www-form-urlencoded' };
      const options = { method: 'POST', ca: tls.cert, auth: 'api:api-secret', headers, agent: false };
      https
        .request(`${issuer.url}/token/introspection`, options, async (verdict) => res.end(await text(verdict)))
        .end(`token=${req.headers.authorization.replace('Bearer ', '')}`);
    },
    { tls },
  );
  const env = {
    LI_CLIENT_ID: 'jan+api@example.com',
    LI_TOKEN_URL: `${issuer.url}/token`,
    LI_CA_FILE: tls.file,
    LI_CLIENT_AUTH,
  };

  const sidecar = await runSidecar(api, { ...env, LI_CLIENT_SECRET: 'a+b&c=d%e f' });
  expect(JSON.parse((await sidecar.call('/search')).text)).toMatchObject({
    active: true,
    client_id: 'jan+api@example.com',
  });
  const impostor = await runSidecar(api, { ...env, LI_CLIENT_SECRET: 'wrong' }, { ready: false });
  expect((await impostor.call('/search')).json.code).toBe('credentials_rejected');
});

test("the first request finds the token call's TLS connection warm", async () => {
  const tls = await certificate();
  const api = await scriptedApi(accept, { tls });
  await (await runSidecar(api, { LI_CA_FILE: tls.file })).call('/search');
  expect({ apiCalls: api.requests.length, connections: api.sockets.size }).toEqual({ apiCalls: 1, connections: 1 });
});

test.each([
  ['is not trusted', ['127.0.0.1'], false, /SELF_SIGNED.*LI_CA_FILE/],
  ['is for another name', ['other.example'], true, /ALTNAME.*another name/],
])('a certificate that %s gives 502, and gets no token', async (_why, names, isTrusted, detail) => {
  const tls = await certificate(names);
  const api = await scriptedApi(accept, { tls });
  const env = { LI_TOKEN_URL: `${(await scriptedApi()).url}/token`, LI_CA_FILE: isTrusted ? tls.file : '' };
  const { json } = await (await runSidecar(api, env)).call('/search');
  expect(json).toMatchObject({ status: 502, detail: expect.stringMatching(detail) });
  expect(api.requests).toEqual([]);
});

test('the secret is not sent to an untrusted server, even with NODE_TLS_REJECT_UNAUTHORIZED=0', async () => {
  const api = await scriptedApi(accept, { tls: await certificate() });
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: api.url, NODE_TLS_REJECT_UNAUTHORIZED: '0' });
  await sidecar.printed(/does not verify.*LI_CA_FILE/);
  expect(api.tokenCalls).toEqual([]);
});

test('a token that expires during the handshake is not sent; a fresh one is', async () => {
  const tls = await certificate();
  const api = await scriptedApi(accept, { tls });
  const tokens = await scriptedApi();
  const clock = skippingClock();
  const slow = await serve(
    net.createServer((socket) => {
      if (tokens.tokenCalls.length === 1) clock.skip(3_600_000);
      socket.pipe(net.connect(api.port, '127.0.0.1').on('error', () => {})).pipe(socket);
    }),
  );
  const env = { LI_TOKEN_URL: `${tokens.url}/token`, LI_CA_FILE: tls.file };
  const sidecar = await runSidecar({ url: `https://127.0.0.1:${slow.port}` }, env, { clock });
  expect((await sidecar.call('/search', { method: 'POST', body: 'b' })).status).toBe(200);
  expect(api.requests.map((req) => ({ authorization: req.headers.authorization, body: `${req.body}` }))).toEqual([
    { authorization: 'Bearer token-2', body: 'b' },
  ]);
});

describe('through a CONNECT proxy', () => {
  async function behindProxy(names = ['api.example']) {
    const tls = await certificate(names);
    const api = await scriptedApi(accept, { tls });
    const { port, tunnels } = await connectProxy(api.port, 'user:p@ss');
    return { api, tunnels, env: { LI_CA_FILE: tls.file, HTTPS_PROXY: `http://user:p%40ss@127.0.0.1:${port}` } };
  }
  const REMOTE = { url: 'https://api.example' };
  const failure = async (env, upstream = REMOTE) =>
    (await (await runSidecar(upstream, { LI_RETRY_TIMEOUT: '0', ...env }, { ready: false })).call('/x')).json.detail;

  test.each(['HTTPS_PROXY', 'https_proxy'])('%s carries token calls and API calls, in one tunnel', async (variable) => {
    const { api, tunnels, env } = await behindProxy();
    const sidecar = await runSidecar(REMOTE, { LI_CA_FILE: env.LI_CA_FILE, [variable]: env.HTTPS_PROXY });
    for (const method of ['GET', 'POST']) expect((await sidecar.call('/x', { method })).status).toBe(200);
    expect(tunnels).toEqual(['api.example:443']);
    expect(api.requests[0].headers.host).toBe('api.example');
    expect(api.requests[0].headers['proxy-authorization']).toBeUndefined();
  });

  test('an API call opens a tunnel of its own when it needs one', async () => {
    const { api, tunnels, env } = await behindProxy();
    const sidecar = await runSidecar(REMOTE, { ...env, LI_TOKEN_URL: `${(await scriptedApi()).url}/token` });
    expect((await sidecar.call('/x', { method: 'POST', body: 'b' })).status).toBe(200);
    expect({ tunnels: tunnels.length, received: `${api.requests[0].body}` }).toEqual({ tunnels: 1, received: 'b' });
  });

  test('loopback never uses it', async () => {
    const { api, tunnels, env } = await behindProxy(['127.0.0.1']);
    await runSidecar(api, env);
    expect({ tokenCalls: api.tokenCalls.length, tunnels }).toEqual({ tokenCalls: 1, tunnels: [] });
  });

  test('a wrong password is named as such, and not shown', async () => {
    const { env } = await behindProxy();
    const detail = await failure({ ...env, HTTPS_PROXY: env.HTTPS_PROXY.replace('p%40ss', 'MARK') });
    expect(detail).toMatch(/password \(407\).*HTTPS_PROXY/);
    expect(detail).not.toContain('MARK');
  });

  test('a proxy that is down is named', async () => {
    expect(await failure({ HTTPS_PROXY: `127.0.0.1:${await freePort()}` })).toMatch(/proxy.*ECONNREFUSED/);
  });

  test('a proxy that says nothing gives 504', async () => {
    const reached = gate();
    const { url } = await serve(net.createServer(reached.open));
    const env = { HTTPS_PROXY: url, LI_UPSTREAM_TIMEOUT: '300ms', LI_TOKEN_URL: `${(await scriptedApi()).url}/token` };
    expect(await failure(env)).toMatch(/silent/);
    await reached;
  });

  test("the certificate must name the API, not the proxy's host", async () => {
    const { api, env } = await behindProxy(['localhost', '127.0.0.1']);
    expect(await failure(env)).toMatch(/ALTNAME/);
    expect(await failure(env, { url: 'https://192.0.2.1' })).toMatch(/ALTNAME/);
    expect(api.tokenCalls).toEqual([]);
  });
});
