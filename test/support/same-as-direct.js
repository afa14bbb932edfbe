// Does the same work twice against one stand-in API, directly and through the built sidecar, and compares the two.
import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { cleanUp } from './cleanup.js';
import { runCollector } from './collector.js';
import { tempFile } from './files.js';
import { call, keptAlive } from './http.js';
import { spawnSidecar } from './processes.js';
import { runRedis } from './redis.js';
import { nodeUnder, SHIPPED_MEMORY_LIMIT } from './shipped.js';
import { scriptedApi } from './upstreams.js';
import { sleep, times, until } from './wait.js';

const KiB = 1024;
const MiB = 1024 * KiB;
const BYTES = createHash('shake128', { outputLength: 3 * MiB })
  .update('bodies')
  .digest();
const KEY = 'a-made-up-access-key-for-this-test';
/** A run with large bodies has fewer requests, so that it stays quick. */
const MAX_BYTES = 16 * MiB;

const bodies = fc.record({
  size: fc.constantFrom(5, 2 * KiB, 2 * KiB, 60 * KiB, 60 * KiB, 700 * KiB, 3 * MiB),
  form: fc.constantFrom('length', 'chunked', 'gzipped'),
});
const kindsOfRequest = fc.record({
  prefix: fc.constantFrom('', '/v1', '/v2', '/api/v3'),
  path: fc.constantFrom('/search', '/documents/7', '/dossiers'),
  upload: fc.option(bodies, { freq: 2, nil: undefined }),
  response: bodies,
});
export const work = fc.noBias(
  fc.record({
    workers: fc.integer({ min: 1, max: 64 }),
    kinds: fc.array(kindsOfRequest, { minLength: 1, maxLength: 3 }),
    pieceDelay: fc.constantFrom(2, 15),
  }),
);
export const features = fc.noBias(
  fc.record({
    memoryLimit: fc.constantFrom(256 * MiB, SHIPPED_MEMORY_LIMIT),
    hasRateLimit: fc.boolean(),
    hasTracing: fc.boolean(),
    hasAccessKey: fc.boolean(),
    accounts: fc.integer({ min: 1, max: 3 }),
  }),
);

const gzipped = new Map();
function encode({ size, form }) {
  const plain = BYTES.subarray(0, size);
  if (form === 'length') return { bytes: plain, headers: { 'Content-Length': size } };
  if (form === 'chunked') return { bytes: plain, headers: {} };
  if (!gzipped.has(size)) gzipped.set(size, gzipSync(plain));
  return { bytes: gzipped.get(size), headers: { 'Content-Encoding': 'gzip' } };
}

async function* inPieces(bytes, delay) {
  const size = Math.ceil(bytes.length / 3);
  for (let at = 0; at < bytes.length; at += size) {
    if (at > 0) await sleep(delay);
    yield bytes.subarray(at, at + size);
  }
}

/** Without the headers that differ from hop to hop, or from moment to moment. */
const endToEnd = ({ connection: _a, 'keep-alive': _b, date: _c, ...headers }) => Object.entries(headers).sort();
const digestOf = (bytes) => createHash('md5').update(bytes).digest('hex');

/** What the app got, and what it cost the API. Each worker keeps one connection, to one of `urls`. */
async function perform({ workers, kinds, pieceDelay, rounds }, api, urls, credentials) {
  api.requests.length = 0;
  const responses = await times(workers, async (worker) => {
    const [agent, url, got] = [keptAlive(), urls[worker % urls.length], []];
    for (let round = 0; round < rounds; round++) {
      const kind = (worker + round) % kinds.length;
      const { prefix, path, upload } = kinds[kind];
      const { bytes, headers } = upload ? encode(upload) : {};
      const body = bytes && Readable.from(inPieces(bytes, pieceDelay));
      const options = { agent, method: upload ? 'POST' : 'GET', headers: { ...headers, ...credentials }, body };
      const outcome = await call(`${url}${prefix}${path}?kind=${kind}`, options).then(
        ({ status, headers, body }) =>
          `${status}, sent ${headers['x-received']}, got ${digestOf(body)} with ${JSON.stringify(endToEnd(headers))}`,
        ({ code }) => code,
      );
      got.push(outcome);
    }
    return got;
  });
  return { responses, calls: api.requests.length, connections: new Set(api.requests.map(({ socket }) => socket)).size };
}

async function startSidecar(api, { memoryLimit, hasRateLimit, hasTracing, hasAccessKey, hasRedis, accounts }, calls) {
  const each = (_, index) => ({
    name: `account-${index}`,
    clientId: `${index}@example.com`,
    clientSecret: 'made-up',
    listen: '127.0.0.1:0',
  });
  const env = {
    LI_UPSTREAM_URL: api.url,
    LI_CONFIG: tempFile('li.json', JSON.stringify({ accounts: Array.from({ length: accounts }, each) })),
    // The work only just fits, so a call too many would have to wait for a minute.
    ...(hasRateLimit && { LI_RATE_LIMIT: `${calls}/min`, LI_QUEUE_TIMEOUT: '5s' }),
    ...(hasTracing && { LI_TRACING: 'true', OTEL_EXPORTER_OTLP_ENDPOINT: (await runCollector()).url }),
    ...(hasAccessKey && { LI_ACCESS_KEY: KEY }),
    ...(hasRedis && { LI_REDIS_URL: (await runRedis()).url }),
  };
  const sidecar = await spawnSidecar(env, nodeUnder(memoryLimit));
  await sidecar.ready();
  if (hasRedis) await until(() => sidecar.metric('li_proxy_redis_up'));
  return /"proxy":"([^"]+)/.exec(sidecar.stdout)[1].split(' ');
}

export async function expectSameAsDirect(features, { workers, kinds, pieceDelay, rounds: asked }) {
  const largest = Math.max(...kinds.map(({ upload, response }) => (upload?.size ?? 0) + response.size));
  const rounds = asked ?? Math.max(1, Math.min(4, Math.floor(MAX_BYTES / largest / workers)));
  const job = { workers, kinds, pieceDelay, rounds };
  try {
    const api = await scriptedApi(async (req, res) => {
      if (!/^Bearer token-\d+$/.test(req.headers.authorization)) return res.writeHead(401).end();
      const digest = await buffer(req).then(digestOf, () => 'cut');
      const received = `${digest} as ${req.headers['content-encoding']} to ${req.method} ${req.url}`;
      const { bytes, headers } = encode(kinds[/kind=(\d)/.exec(req.url)[1]].response);
      Readable.from(inPieces(bytes, pieceDelay)).pipe(res.writeHead(200, { ...headers, 'X-Received': received }));
    });
    const direct = await perform(job, api, [api.url], { Authorization: 'Bearer token-0' });
    const urls = await startSidecar(api, features, direct.calls);
    const proxied = await perform(job, api, urls, features.hasAccessKey && { Authorization: `Bearer ${KEY}` });

    expect(direct.responses.flat().filter((outcome) => !outcome.startsWith('200'))).toEqual([]);
    expect({ responses: proxied.responses, calls: proxied.calls }).toEqual({
      responses: direct.responses,
      calls: direct.calls,
    });
    // The app can have its response, and ask again, a moment before the connection that brought it is free.
    expect(proxied).toHaveAtMost('connections', Math.ceil(direct.connections * 1.1) + 1);
  } finally {
    await cleanUp();
  }
}
