import { certificate } from '../support/certificate.js';
import { runCollector } from '../support/collector.js';
import { secretVolume, tempFile, tempFolder } from '../support/files.js';
import { freePort } from '../support/http.js';
import { retimedClock, skippingClock } from '../support/sidecar.js';
import { runTraced } from '../support/traced.js';
import { scriptedApi } from '../support/upstreams.js';
import { times, until } from '../support/wait.js';

const LOST = 'spans are being lost';
const start = async (collector, env, options) => runTraced(await scriptedApi(), collector, env, options);

describe('the OTEL_* variables', () => {
  test('set the path, the headers, the compression and the resource', async () => {
    const collector = await runCollector();
    await start(collector, {
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://user:p%40ss@localhost:${collector.port}/base/`,
      OTEL_EXPORTER_OTLP_HEADERS: 'x-key=a%20b==, x-tenant=all',
      OTEL_EXPORTER_OTLP_TRACES_HEADERS: 'x-tenant=traces',
      OTEL_EXPORTER_OTLP_COMPRESSION: 'gzip',
      OTEL_SERVICE_NAME: 'search-sidecar',
      OTEL_RESOURCE_ATTRIBUTES: 'service.name=loses,k8s.pod.name=app%2C1',
    });
    const { resource } = await collector.span(Boolean);
    expect(resource).toMatchObject({ 'service.name': 'search-sidecar', 'k8s.pod.name': 'app,1' });
    expect(collector.posts[0]).toMatchObject({
      url: '/base/v1/traces',
      headers: {
        authorization: `Basic ${btoa('user:p@ss')}`,
        'x-key': 'a b==',
        'x-tenant': 'traces',
        'content-encoding': 'gzip',
        'content-type': 'application/json',
      },
    });
  });

  test('for traces win, and their endpoint is used as it is', async () => {
    const [collector, other] = await times(2, () => runCollector());
    await start(other, {
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${collector.url}/in`,
      OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc',
      OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: 'http/json',
    });
    expect(Object.keys((await collector.span(Boolean)).resource).sort()).toEqual([
      'host.name',
      'service.name',
      'service.version',
      'telemetry.sdk.language',
      'telemetry.sdk.name',
      'telemetry.sdk.version',
    ]);
    expect({ path: collector.posts[0].url, postsElsewhere: other.posts }).toEqual({ path: '/in', postsElsewhere: [] });
  });

  test('name the CA and the client certificate, whose files may be renewed', async () => {
    const [server, client, other] = await times(3, () => certificate());
    const collector = await runCollector(undefined, { ...server, requestCert: true, ca: client.cert });
    const volume = secretVolume({ ca: other.cert, cert: other.cert, key: other.key });
    // The files are read every second.
    const clock = retimedClock(1000, 10);
    const env = {
      OTEL_EXPORTER_OTLP_CERTIFICATE: volume.path('ca'),
      OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE: volume.path('cert'),
      OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY: volume.path('key'),
    };
    const sidecar = await start(collector, env, { clock });
    expect((await sidecar.logged(LOST)).advice).toContain('OTEL_EXPORTER_OTLP_CERTIFICATE');

    const sendsAfter = async (files, line) => {
      sidecar.logs.length = 0;
      volume.update(files);
      await sidecar.logged(line);
      const count = collector.posts.length;
      await sidecar.call('/token', { method: 'POST' });
      await until(() => collector.posts.length > count);
    };
    collector.respond = (res) => res.setHeader('Connection', 'close').end();
    await sendsAfter({ ca: server.cert, cert: client.cert, key: client.key }, 'key file changed');
    await sendsAfter({ ca: 'half written' }, 'CA file is unusable');
    await sendsAfter({ cert: other.cert }, 'certificate file changed');
    expect(sidecar.lines('are no pair')).toHaveLength(1);
  });

  test('warn of a client certificate without its key, or with another', async () => {
    const [client, other] = await times(2, () => certificate());
    for (const [key, cause] of [
      ['', 'one is missing'],
      [tempFile('key.pem', other.key), 'the key does not belong'],
    ]) {
      const env = { OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE: client.file, OTEL_EXPORTER_OTLP_CLIENT_KEY: key };
      const sidecar = await start(await runCollector(), env);
      expect(sidecar.lines(`_CLIENT_KEY are not used: ${cause}`)).toHaveLength(1);
    }
  });

  test('count as unset when they are bad, each with a warning that has its name and not its value', async () => {
    const bad = {
      OTEL_SDK_DISABLED: ['private', 'true, false'],
      OTEL_TRACES_EXPORTER: ['private', 'otlp, none'],
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: ['private:4318', 'starts with http://'],
      OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: ['grpc', 'does not speak gRPC.*4318'],
      OTEL_EXPORTER_OTLP_HEADERS: ['Authorization: private', 'name=value'],
      OTEL_EXPORTER_OTLP_TRACES_HEADERS: ['x-key=private%0A', 'that HTTP allows'],
      OTEL_EXPORTER_OTLP_COMPRESSION: ['private', 'gzip, none'],
      OTEL_EXPORTER_OTLP_TIMEOUT: ['10s', 'whole number'],
      OTEL_EXPORTER_OTLP_CERTIFICATE: [`${tempFolder()}/private`, 'no such file'],
      OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE: [tempFolder(), 'plain file'],
      OTEL_EXPORTER_OTLP_CLIENT_KEY: [tempFile('key.pem', 'private'), 'key in PEM'],
      OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY: [
        `${tempFile('file', '')}/${'private'.repeat(99)}`,
        '(ENOTDIR|no such file)',
      ],
      OTEL_BSP_MAX_QUEUE_SIZE: ['0', 'from 1'],
      OTEL_BSP_MAX_EXPORT_BATCH_SIZE: ['-1', 'from 1'],
      OTEL_BSP_EXPORT_TIMEOUT: ['0', 'from 1'],
      OTEL_RESOURCE_ATTRIBUTES: ['a=private%', 'percent-encoded'],
      OTEL_TRACES_SAMPLER_ARG: ['10', 'from 0 to 1'],
    };
    const env = Object.fromEntries(Object.entries(bad).map(([name, [value]]) => [name, value]));
    const collector = await runCollector();
    const sidecar = await start(collector, { ...env, OTEL_TRACES_SAMPLER: 'traceidratio' });
    expect((await sidecar.call('/search')).status).toBe(200);
    await collector.span(({ name }) => name === 'GET /search');
    for (const [name, [, words]] of Object.entries(bad)) {
      expect(sidecar.lines(`${name} is ignored`)).toMatchObject([{ level: 'warn', msg: expect.stringMatching(words) }]);
    }
    expect(JSON.stringify(sidecar.logs)).not.toMatch(/private(?! key)/);
  });
});

describe('a collector in trouble', () => {
  test('is logged once a minute, without its key, its password or its words, and so is its return', async () => {
    const collector = await runCollector((res) => res.writeHead(401, 'private reason').end('private body'));
    const clock = skippingClock();
    const env = {
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${collector.url.replace('//', '//user:private@')}/private?key=private`,
      OTEL_EXPORTER_OTLP_HEADERS: 'x-key=private',
    };
    const sidecar = await start(collector, env, { clock });
    expect(await sidecar.logged(LOST)).toMatchObject({
      level: 'warn',
      collector: collector.url,
      cause: 'The collector answers 401.',
      advice: 'Check OTEL_EXPORTER_OTLP_HEADERS.',
    });
    const post = async () => {
      const count = collector.posts.length;
      await sidecar.call('/token', { method: 'POST' });
      await until(() => collector.posts.length > count);
    };
    for (let index = 0; index < 5; index++) await post();
    expect(sidecar.lines(LOST)).toHaveLength(1);
    clock.skip(60_000);
    await post();
    await post();
    expect(sidecar.lines(LOST)).toHaveLength(2);

    collector.respond = (res) => res.end();
    await post();
    await post();
    await sidecar.logged('spans reach the collector again');
    expect(sidecar.logs.reduce((sum, { lost = 0 }) => sum + lost, 0)).toBe(8);
    expect(JSON.stringify(sidecar.logs)).not.toContain('private');
  });

  test.each([
    ['is not there', undefined, 'ECONNREFUSED'],
    ['is overloaded', (res) => res.writeHead(503).end(), '503'],
    ['has no such path', (res) => res.writeHead(404).end(), '404'],
  ])('is named as the cause when it %s', async (_, respond, cause) => {
    const collector = respond ? await runCollector(respond) : { url: `http://127.0.0.1:${await freePort()}` };
    // This leaves the exporter no time for a retry.
    const sidecar = await start(collector, { OTEL_EXPORTER_OTLP_TIMEOUT: '790' });
    expect((await sidecar.logged(LOST)).cause).toContain(cause);
    expect((await sidecar.call('/search')).status).toBe(200);
  });

  test('loses its connection when its response never ends', async () => {
    const collector = await runCollector((res) => {
      const drip = setInterval(() => res.write(' '), 10);
      res.on('close', () => clearInterval(drip));
    });
    const sidecar = await start(collector, { OTEL_BSP_EXPORT_TIMEOUT: '200' });
    expect((await sidecar.logged(LOST)).cause).toBe('The collector gave no response within 200ms.');
    await until(() => collector.sockets.size === 0);
  });

  test("is called silent also when the exporter's own time-out comes first", async () => {
    const clock = retimedClock(101, 5000);
    const sidecar = await start(await runCollector(() => {}), { OTEL_EXPORTER_OTLP_TIMEOUT: '101' }, { clock });
    expect((await sidecar.logged(LOST)).cause).toBe('The collector gave no response within 101ms.');
  });

  test('is still named as the cause when the queue overflows behind it', async () => {
    const collector = await runCollector((res) => res.writeHead(404).end());
    const clock = skippingClock();
    const sidecar = await start(collector, { OTEL_BSP_MAX_QUEUE_SIZE: '1' }, { clock });
    await sidecar.logged(LOST);
    collector.respond = () => {};
    clock.skip(60_000);
    await times(2, () => sidecar.call('/search'));
    expect((await until(() => sidecar.lines(LOST)[1])).cause).toBe('The collector answers 404.');
  });

  test('holds up no request while it is silent, and no more spans wait for it than the queue takes', async () => {
    const held = [];
    const collector = await runCollector((res) => held.push(res));
    const sidecar = await start(collector, { OTEL_BSP_MAX_QUEUE_SIZE: '10', OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '4' });
    await until(() => held.length === 1);
    const responses = await times(30, () => sidecar.call('/search'));
    expect(responses.map(({ status }) => status)).toEqual(Array(30).fill(200));
    expect(collector.posts).toHaveLength(1);
    expect(sidecar.lines(LOST)).toMatchObject([{ cause: expect.stringContaining('the queue is full') }]);

    collector.respond = (res) => res.end();
    held[0].end();
    await until(() => collector.posts.length === 4);
    await sidecar.stop();
    expect(collector.spans()).toHaveLength(1 + 10);
    expect(sidecar.logs.reduce((sum, { lost = 0 }) => sum + lost, 0)).toBe(2 * 30 - 10);
  });
});

test('a request that is cut by the shutdown is not tried again, and its spans are still sent', async () => {
  const [api, collector] = await Promise.all([scriptedApi(() => {}), runCollector()]);
  const sidecar = await runTraced(api, collector, { LI_SHUTDOWN_TIMEOUT: '1ms', OTEL_BSP_SCHEDULE_DELAY: '3600000' });
  sidecar.call('/search').catch(() => {});
  await until(() => api.requests.length === 1);
  expect({ isDrained: await sidecar.stop() }).toEqual({ isDrained: false });
  expect(collector.spans().map(({ name }) => name)).toEqual(['POST /token', 'GET /search', 'GET /search']);
});
