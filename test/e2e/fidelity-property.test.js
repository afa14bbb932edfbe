// Whatever the two messages look like and however they travel, each arrives byte for byte, or visibly cut.
// For a long run: FIDELITY_RUNS=5000 SEED=1 npm test -- fidelity-property
import { createCipheriv, createHash } from 'node:crypto';
import net from 'node:net';
import { getDefaultHighWaterMark, setDefaultHighWaterMark } from 'node:stream';
import { createSecureContext, TLSSocket } from 'node:tls';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { systemClock, within } from '../../src/util/clock.ts';
import { LIMITS } from '../../src/util/limits.ts';
import { certificate } from '../support/certificate.js';
import { afterwards, cleanUp } from '../support/cleanup.js';
import { SEEDED } from '../support/fake-clock.js';
import { tempFile } from '../support/files.js';
import { serve } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { scriptedApi } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { encode, Reader, send } from '../support/wire.js';

const RUNS = Number(process.env.FIDELITY_RUNS ?? 60);
const SEED = Number(process.env.SEED ?? SEEDED.seed);
const KiB = 1024;
const MAX_CASE = 20_000;

const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const upTo = (max, min = 1) => fc.noBias(fc.integer({ min, max }));
const oneOf = (...values) => fc.noBias(fc.constantFrom(...values));
const rarely = (arbitrary, others = 3) => weighted([others, fc.constant(undefined)], [1, arbitrary]);
const share = upTo(999, 0).map((thousandths) => thousandths / 1000);
/** Faults gather where a buffer is just full. */
const nearABound = fc
  .tuple(oneOf(16 * KiB, LIMITS.heldResponseBytesEach, LIMITS.replayBytesEach), upTo(1, -1))
  .map(([bound, offset]) => bound + offset);
const sizes = fc.array(fc.oneof(upTo(12), upTo(2 * KiB), upTo(200 * KiB)), { minLength: 1, maxLength: 4 });

const messages = (...framings) =>
  fc.record({
    // The largest are more than the kernel takes in for a reader that rests.
    size: weighted([1, oneOf(0)], [8, upTo(300)], [8, upTo(150 * KiB)], [3, nearABound], [1, upTo(6144 * KiB)]),
    framing: oneOf(...framings),
    chunkSizes: sizes,
    packetSizes: fc.oneof(fc.constant([Number.MAX_SAFE_INTEGER]), sizes),
    isGzipped: oneOf(false, false, true),
    hasTrailers: fc.boolean(),
    // The longest outlasts the sidecar's wait for a response's first bytes.
    pause: rarely(fc.record({ at: share, time: oneOf(2, 2, 10, 10, 50, 50, 220) })),
    isReadSlowly: oneOf(false, false, true),
    cut: rarely(fc.record({ at: weighted([3, share], [1, oneOf(1)]), by: oneOf('close', 'reset') }), 6),
  });

/** `first` meets the first attempt in place of the drawn answer. `status` is that of the drawn answer. */
const DETOURS = {
  none: { status: 200 },
  'replayed after a refusal': { first: 401, status: 200 },
  'replayed after a refusal in mid-upload': { first: 401, isEarly: true, status: 200 },
  'retried after a 503': { first: 503, status: 200, needsIdempotence: true },
  'retried after a reset': { first: 'reset', status: 200, needsIdempotence: true },
  'put aside while a new token is tried': { status: 401 },
  'put aside for a retry that gets no turn': { status: 503, needsIdempotence: true, env: { LI_RATE_LIMIT: '1/min' } },
};

const APPS = {
  'keeps its connection': { version: '1.1', isKept: true },
  'closes its connection': { version: '1.1', headers: { connection: 'close' } },
  'expects 100': { version: '1.1', isKept: true, headers: { expect: '100-continue' } },
  'offers HTTP/2': { version: '1.1', isKept: true, headers: { connection: 'Upgrade', upgrade: 'h2c' } },
  'speaks HTTP/1.0': { version: '1.0' },
};

const cases = fc.record({
  method: oneOf('GET', 'PUT', 'POST'),
  app: oneOf('keeps its connection', ...Object.keys(APPS)),
  detour: oneOf('none', 'none', ...Object.keys(DETOURS)),
  isTls: fc.boolean(),
  request: messages('length', 'chunks'),
  response: messages('length', 'chunks', 'chunks', 'close'),
});

/** Gives a drawn message its bytes. They never repeat, so that a piece which is moved or doubled shows. */
function filled(message, key) {
  const { size, isGzipped, framing, hasTrailers, cut } = message;
  const content = createCipheriv('aes-128-ctr', Buffer.alloc(16, key), Buffer.alloc(16)).update(Buffer.alloc(size));
  return {
    ...message,
    body: isGzipped ? gzipSync(content, { level: 1 }) : content,
    headers: isGzipped ? { 'content-encoding': 'gzip' } : {},
    trailers: hasTrailers && framing === 'chunks' ? { 'x-end': `${key} \xe9` } : {},
    // Where the close is the framing, nobody could tell a cut by a close.
    cut: cut && framing === 'close' ? { ...cut, by: 'reset' } : cut,
  };
}

/** Makes the parts of a drawn case fit together. */
function planOf({ method, isTls, ...drawn }) {
  const [app, detour] = [APPS[drawn.app], DETOURS[drawn.detour]];
  const request = { ...drawn.request };
  if (method === 'GET') Object.assign(request, { size: 0, isGzipped: false, framing: 'none', cut: undefined });
  else if (app.version === '1.0') request.framing = 'length';
  return {
    method: method === 'POST' && detour.needsIdempotence ? 'PUT' : method,
    app,
    detour,
    isTls,
    request: filled(request, 'request'),
    response: filled(drawn.response, 'answer'),
  };
}

/** Sends a message, or a part of it. `tcp` is the connection below any TLS. */
async function transmit(socket, tcp, bytes, message) {
  const { cut, framing } = message;
  await send(socket, cut ? bytes.subarray(0, Math.floor(cut.at * (bytes.length - 1))) : bytes, message);
  if (cut?.by === 'reset') tcp.resetAndDestroy();
  else if (cut || framing === 'close') socket.end();
}

const plain = (status, text) => encode(`HTTP/1.1 ${status} Plain`, {}, { body: Buffer.from(text), framing: 'length' });

/** An API that follows the plan. `uploads` gets a promise for what each attempt brought. Only one response is cut. */
async function runApi({ request, response, detour, isTls }, secureContext) {
  const uploads = [];
  const bytes = encode(`HTTP/1.1 ${detour.status} Drawn`, { ...response.headers, 'x-drawn': 'yes' }, response);
  let responded = 0;
  const converse = async (tcp) => {
    const socket = isTls ? new TLSSocket(tcp, { isServer: true, secureContext }) : tcp;
    const reader = new Reader(socket);
    for (let head = await reader.head(); head; head = await reader.head()) {
      if (head.target !== '/drawn') {
        socket.write(plain(200, head.target));
        continue;
      }
      const first = uploads.length === 0 && detour.first;
      if (first && detour.isEarly) socket.write(plain(first, 'first'));
      uploads.push(reader.body(head, request.isReadSlowly).then((rest) => ({ ...head, ...rest })));
      if (!(await uploads.at(-1)).isWhole) return;
      if (first === 'reset') tcp.resetAndDestroy();
      else if (!first) await transmit(socket, tcp, bytes, { ...response, cut: responded++ === 0 && response.cut });
      else if (!detour.isEarly) socket.write(plain(first, 'first'));
    }
  };
  return { uploads, ...(await serve(net.createServer({ noDelay: true }, converse))) };
}

async function readResponse(reader, isSlow) {
  const head = await reader.head();
  if (head?.status === 100) return readResponse(reader, isSlow);
  return head && { ...head, ...(await reader.body(head, isSlow)) };
}

const digest = (body) => `${body.length} bytes, ${createHash('sha1').update(body).digest('hex')}`;

/** A message that calls itself whole is the one that was sent. Any other is the start of it. */
function expectFaithful(what, { isWhole, body, headers, trailers }, sent) {
  expect({ what, body: digest(body), coding: headers['content-encoding'], trailers }).toEqual({
    what,
    body: digest(isWhole ? sent.body : sent.body.subarray(0, body.length)),
    coding: sent.headers['content-encoding'],
    trailers: isWhole ? sent.trailers : undefined,
  });
}

function expectRightResponse(received, { app, detour, request, response }) {
  const { status, headers, isWhole, fault, body } = received ?? { fault: 'No response came' };
  if (headers?.['x-drawn']) {
    expect(status).toBe(detour.status);
    expectFaithful('answer', received, app.version === '1.0' ? { ...response, trailers: {} } : response);
  } else if (isWhole) {
    const allowed = response.cut ? [502] : [];
    // A body that is too large to keep is not sent again, so the first attempt's outcome stands.
    if (request.body.length > LIMITS.replayBytesEach) allowed.push(detour.first === 'reset' ? 502 : detour.first);
    expect({ status, text: `${body}` }).toEqual({
      status: allowed.includes(status) ? status : detour.status,
      text: status === 502 ? expect.stringContaining('upstream_unreachable') : 'first',
    });
  }
  if (!response.cut) expect(fault).toBeUndefined();
}

/** The short waits between attempts pass ten times as fast. */
const hastyClock = {
  ...systemClock,
  after: (delay, callback) => systemClock.after(delay < 500 ? delay / 10 : delay, callback),
};

async function play(plan, { cert, key }) {
  const { method, app, detour, isTls, request, response } = plan;
  const api = await runApi(plan, isTls && createSecureContext({ cert, key }));
  const env = {
    LI_TOKEN_URL: `${(await scriptedApi()).url}/token`,
    LI_CA_FILE: tempFile('ca.pem', cert),
    // A slow machine must not use up the window.
    LI_RETRY_TIMEOUT: '30s',
    LI_QUEUE_TIMEOUT: '1s',
    ...detour.env,
  };
  const sidecar = await runSidecar({ url: isTls ? api.url.replace('http', 'https') : api.url }, env, {
    clock: hastyClock,
    ready: false,
  });
  const socket = net.connect({
    port: new URL(sidecar.url).port,
    host: '127.0.0.1',
    noDelay: true,
    allowHalfOpen: true,
  });
  afterwards(() => socket.destroy());
  const reader = new Reader(socket);
  const headers = { host: 'localhost', ...app.headers, ...request.headers };
  const sent = transmit(socket, socket, encode(`${method} /drawn HTTP/${app.version}`, headers, request), request);
  const received = await readResponse(reader, response.isReadSlowly);
  await sent;

  if (!request.cut) expectRightResponse(received, plan);
  // A byte too many or too few on either connection would spoil the next exchange.
  if (app.isKept && received?.isWhole && !request.cut && !response.cut && !detour.env) {
    socket.write('GET /next HTTP/1.1\r\nHost: localhost\r\n\r\n');
    const next = await readResponse(reader);
    expect({ status: next?.status, text: `${next?.body}` }).toEqual({ status: 200, text: '/next' });
  }
  socket.destroy();
  for (const upload of await Promise.all(api.uploads)) {
    expectFaithful('request', upload, request);
    if (request.cut) expect(upload).toMatchObject({ isWhole: false });
  }
  await until(async () => (await sidecar.metric('requests_in_flight')) === 0);
}

// As in the real process, whatever Node's default is.
const usualHighWaterMark = getDefaultHighWaterMark(false);
beforeAll(() => setDefaultHighWaterMark(false, 16 * KiB));
afterAll(() => setDefaultHighWaterMark(false, usualHighWaterMark));

test(
  'requests and answers arrive byte for byte, or visibly cut',
  async () => {
    const identity = await certificate();
    const holds = async (drawn) => {
      const played = play(planOf(drawn), identity).then(() => 'ended');
      expect((await within(systemClock, MAX_CASE, played)) ?? 'stalled').toBe('ended');
    };
    const options = { seed: SEED, numRuns: RUNS, endOnFailure: true, includeErrorInReport: true };
    await fc.assert(fc.asyncProperty(cases, holds).afterEach(cleanUp), options);
  },
  2 * MAX_CASE + RUNS * 1000,
);
