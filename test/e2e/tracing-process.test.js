import { cpSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { certificate } from '../support/certificate.js';
import { protobufFields, runCollector } from '../support/collector.js';
import { tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { CLI, launch } from '../support/processes.js';
import { TRACE_ID, TRACEPARENT } from '../support/traced.js';
import { scriptedApi } from '../support/upstreams.js';

/** The path to each span in an ExportTraceServiceRequest, and the numbers of two of a span's fields. */
const SPANS = [1, 2, 2];
const [TRACE_ID_FIELD, NAME_FIELD] = [1, 5];

/** A copy of dist/, where no node_modules can be found. */
function copyOfDist() {
  const folder = join(tempFolder(), 'private-folder');
  cpSync(dirname(CLI), folder, { recursive: true });
  return folder;
}

/** No span leaves before the exit, and the exporter by itself would wait for an hour. */
function launchTraced(command, api, collector, env, folder = copyOfDist()) {
  return launch(process.execPath, [join(folder, 'cli.js'), command, '--allowed-hosts', 'private-flag'], {
    env: {
      LI_UPSTREAM_URL: `${api.url}/private-base`,
      LI_CLIENT_ID: 'private-id',
      LI_CLIENT_SECRET: 'private-secret',
      LI_LISTEN: '127.0.0.1:0',
      LI_ADMIN_LISTEN: '127.0.0.1:0',
      LI_TRACING: 'true',
      OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
      OTEL_EXPORTER_OTLP_TIMEOUT: '3600000',
      OTEL_BSP_EXPORT_TIMEOUT: '3600000',
      OTEL_BSP_SCHEDULE_DELAY: '3600000',
      ...env,
    },
  });
}

async function spawnTraced(...setup) {
  const run = launchTraced('serve', ...setup);
  const [, url] = await run.printed(/"proxy":"([^"]+)/);
  const terminate = () => {
    run.child.kill('SIGTERM');
    return run.exited;
  };
  return { url, terminate };
}

test.each([
  ['protobuf', {}, 'application/x-protobuf'],
  ['JSON', { OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json', OTEL_EXPORTER_OTLP_COMPRESSION: 'gzip' }, 'application/json'],
])('SIGTERM flushes the spans as %s, and their bytes hold nothing confidential', async (format, env, type) => {
  const api = await scriptedApi(
    (req, res) => {
      if (req.url.includes('reset')) req.socket.destroy();
      else res.writeHead(req.method === 'GET' ? 200 : 500, 'private', { location: '/private' }).end('private answer');
    },
    { onToken: (res) => api.grant(res, { access_token: 'private-token' }) },
  );
  const collector = await runCollector();
  const sidecar = await spawnTraced(api, collector, { ...env, LI_ACCESS_KEY: 'private-access-key' });
  const headers = {
    traceparent: TRACEPARENT,
    tracestate: 'app=private',
    baggage: 'case=private',
    authorization: 'Bearer private-access-key',
    host: 'private-flag',
    cookie: 'private',
    'user-agent': 'private',
  };
  const post = { method: 'POST', headers, body: 'client_secret=private-access-key' };
  const responses = [
    await call(`${sidecar.url}/search?q=private`, { headers }),
    await call(`${sidecar.url}/documents/private`, post),
    await call(`${sidecar.url}/private/reset?private`, post),
    await call(`${sidecar.url}/token`, post),
    await call(`${sidecar.url}/search?private`, { headers: { ...headers, 'x-subsitecode': 'private' } }),
  ];
  expect(responses.map(({ status }) => status)).toEqual([200, 500, 502, 200, 400]);
  expect(collector.posts).toEqual([]);
  expect(await sidecar.terminate()).toMatchObject({ code: 0, stderr: '' });

  expect(collector.posts).toMatchObject([{ url: '/v1/traces', headers: { 'content-type': type } }]);
  const bytes = collector.bytes();
  const spans =
    format === 'JSON'
      ? collector.spans()
      : protobufFields(bytes, SPANS).map((span) => ({
          name: protobufFields(span, [NAME_FIELD])[0].toString(),
          traceId: protobufFields(span, [TRACE_ID_FIELD])[0].toString('hex'),
        }));
  const names = spans.filter(({ traceId }) => traceId === TRACE_ID).map(({ name }) => name);
  expect(new Set(names)).toEqual(new Set(['GET /search', 'POST /documents/:id', 'POST', 'POST /token']));
  expect(names).toHaveLength(responses.length + api.requests.length);
  expect(spans).toHaveLength(names.length + api.tokenCalls.length);
  expect(bytes.toString('latin1')).not.toMatch(/private|cli\.js|allowed-hosts/i);
});

test('a collector that never answers does not keep the process alive, or change its exit code', async () => {
  const sidecar = await spawnTraced(await scriptedApi(), await runCollector(() => {}));
  await call(`${sidecar.url}/search`);
  const { code, stdout } = await sidecar.terminate();
  expect(code).toBe(0);
  expect(stdout).toMatch(/"lost":3,"msg":"stopping with spans that did not reach the collector"/);
});

test("a pod's variables that do not suit the sidecar get the same warnings from serve, check and config", async () => {
  const [api, collector] = await Promise.all([scriptedApi(), runCollector()]);
  const env = {
    OTEL_TRACES_SAMPLER: 'xray',
    OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc',
    // The exporter must not read this one by itself: with it, no batch could be sent.
    OTEL_EXPORTER_OTLP_HEADERS: 'x-key=a%0Ab',
  };
  const sidecar = await spawnTraced(api, collector, env);
  expect((await call(`${sidecar.url}/search`)).status).toBe(200);
  const others = ['check', 'config'].map((command) => launchTraced(command, api, collector, env).exited);
  for (const { code, stdout, stderr } of await Promise.all([sidecar.terminate(), ...others])) {
    expect({ code, ignored: (stdout + stderr).match(/OTEL_\w+(?= is ignored)/g) }).toEqual({
      code: 0,
      ignored: Object.keys(env),
    });
    expect(stdout).toMatch(RegExp(`^(?=.*tracing is on).*${collector.url}.*http/protobuf`, 'm'));
  }
  expect(collector.posts).toMatchObject([{ headers: { 'content-type': 'application/x-protobuf' } }]);
});

test('no span goes to an untrusted collector, even with NODE_TLS_REJECT_UNAUTHORIZED=0', async () => {
  const collector = await runCollector(undefined, await certificate());
  const sidecar = await spawnTraced(await scriptedApi(), collector, { NODE_TLS_REJECT_UNAUTHORIZED: '0' });
  await call(`${sidecar.url}/search`);
  expect((await sidecar.terminate()).stdout).toMatch(/"lost":3,.*SELF_SIGNED/);
  expect(collector.posts).toEqual([]);
});

test.each([{ LI_TRACING: '' }, { OTEL_SDK_DISABLED: 'TRUE' }, { OTEL_TRACES_EXPORTER: 'none' }])(
  'with %j the sidecar runs without the file that holds tracing',
  async (env) => {
    const folder = copyOfDist();
    rmSync(join(folder, 'lib/tracing.cjs'));
    const sidecar = await spawnTraced(await scriptedApi(), await runCollector(), env, folder);
    expect((await call(`${sidecar.url}/search`)).status).toBe(200);
    expect(await sidecar.terminate()).toMatchObject({ code: 0, stderr: '' });
  },
);

test('the main file holds neither the SDK nor the code that makes spans', () => {
  const [main, tracing] = [CLI, join(dirname(CLI), 'lib/tracing.cjs')].map((path) => readFileSync(path, 'utf8'));
  for (const word of ['AlwaysOnSampler', 'resourceSpans', 'OTEL_BSP_', 'li_proxy.attempts']) {
    // The build breaks long lines, also inside a string.
    const counts = [main, tracing].map((text) => text.replaceAll('\\\n', '').includes(word));
    expect({ word, inBundle: counts[0], inTracing: counts[1] }).toEqual({ word, inBundle: false, inTracing: true });
  }
});
