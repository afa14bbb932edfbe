import { certificate } from '../support/certificate.js';
import { tempFile } from '../support/files.js';
import { call, freePort } from '../support/http.js';
import { launch, spawnSidecar } from '../support/processes.js';
import { accept, connectProxy, scriptedApi } from '../support/upstreams.js';

test('token calls and API calls pass through tinyproxy, with a password', async () => {
  const tls = await certificate(['api.example']);
  const api = await scriptedApi(accept, { tls });
  // tinyproxy hands every tunnel on to this one, so that it never looks up the made-up name.
  const door = await connectProxy(api.port);
  const port = await freePort();
  const settings = `Port ${port}\nListen 127.0.0.1\nBasicAuth user secret\nUpstream http 127.0.0.1:${door.port}\n`;
  await launch('tinyproxy', ['-d', '-c', tempFile('tinyproxy.conf', settings)]).printed(/Accepting connections/);
  const env = { LI_UPSTREAM_URL: 'https://api.example', LI_CA_FILE: tls.file };

  const sidecar = await spawnSidecar({ ...env, HTTPS_PROXY: `http://user:secret@127.0.0.1:${port}` });
  expect((await call(`${sidecar.url}/search`)).status).toBe(200);
  const stranger = await spawnSidecar({ ...env, HTTPS_PROXY: `http://127.0.0.1:${port}` });
  expect((await call(`${stranger.url}/search`)).json.detail).toMatch(/407.*HTTPS_PROXY/);
  expect({ tokenCalls: api.tokenCalls.length, tunnels: door.tunnels }).toEqual({
    tokenCalls: 1,
    tunnels: ['api.example:443'],
  });
});
