// Stands in for the vendor and the network, on a fake clock. modelled-sidecar.js puts the real sidecar in front of it.
import { AsyncLocalStorage } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { Readable } from 'node:stream';
import { VendorQuota } from '../../src/simulator/quota.ts';
import { TokenFailure } from '../../src/token/token.ts';
import { ConnectError } from '../../src/upstream/network-fault.ts';
import { sleep } from '../../src/util/clock.ts';
import { Secret } from '../../src/util/secret.ts';

export const TEST_PATH = '/test';
const DIAGNOSIS = { cause: 'Down.', advice: '' };
const STATUSES = [403, 408, 429, 502, 503, 504, 520, 524];

/** The request on whose behalf the running code works, so that it can be charged for test calls and logins. */
export const cause = new AsyncLocalStorage();

/**
 * A vendor that knows the truth: which tokens are dead, and which paths are closed or broken. `faults` maps a kind to
 * the time until which it holds: token, rejected, connect, reset, refuseAll, deadTokens (which stay dead), or a status.
 * A call takes `callTime`, or up to `spread` times as long. Beyond its `quota`, or `perSecond` calls in a second, and for each
 * call whose number `throttles`, the response is 429.
 */
export function modelVendor(clock, random, { lifetime, callTime, loginTime = callTime, spread = 1, ...traits }) {
  const knownFrom = new Map([[0, 0]]);
  const holds = (kind) => clock.now() < (vendor.faults[kind] ?? 0);
  const rules = traits.perSecond ? { rateLimit: { requests: traits.perSecond, seconds: 1 } } : (traits.quota ?? {});
  const quota = new VendorQuota(rules, clock.now);

  /** The API checks the token first, and only what gets past that can have an effect. */
  const decide = (request, token) => {
    vendor.apiCalls++;
    vendor.calls.push({ at: clock.now(), path: request.path });
    if (holds(403)) return { status: 403 };
    if (vendor.throttles?.(vendor.apiCalls)) return { status: 429, retryAfter: 1000 };
    const wait = quota.admit();
    if (wait > 0)
      return { status: 429, retryAfter: rules.retryAfter === false ? undefined : Math.ceil(wait / 1000) * 1000 };
    clock.after(callTime, () => quota.end());
    const isKnown = clock.now() >= knownFrom.get(token);
    request.metRefuseAllAt = isKnown && holds('refuseAll') ? clock.now() : undefined;
    if (!isKnown || holds('refuseAll') || vendor.closed.has(request.path)) return { status: 401 };
    const broken = vendor.broken.get(request.path);
    const status = broken ?? STATUSES.find(holds) ?? 200;
    if (status !== 429) request.effects++;
    return holds('reset') || broken === 'reset' ? {} : { status, retryAfter: vendor.retryAfter };
  };

  /** Without a status, the connection is reset. */
  const respond = async (request, token) => {
    await sleep(clock, callTime);
    request.tokens?.push(token);
    const verdict = decide(request, token);
    if (verdict.status === 429) vendor.throttled++;
    if (verdict.status === 401 && request.path === TEST_PATH) vendor.refusedTests.push(clock.now());
    const slowness = spread > 1 ? callTime * (spread - 1) * random() : 0;
    if (slowness) await sleep(clock, slowness);
    return verdict;
  };

  /** A connection, as far as an attempt uses one. */
  const connect = (request, listener) => {
    const connection = new EventEmitter();
    let token;
    connection.end = async () => {
      connection.writableEnded = true;
      const { status, retryAfter } = await respond(request, token);
      if (connection.destroyed) return;
      if (status) return listener.onResponse(messageOf(status, retryAfter).once('end', () => connection.emit('close')));
      connection.reusedSocket = random() < 0.5;
      listener.onError({ code: 'ECONNRESET' });
    };
    listener.onSocket(connection, ({ value }) => {
      token = Number(/\d+/.exec(value.reveal()));
    });
    return connection;
  };

  const vendor = {
    ...traits,
    /** A client that has a good token of its own, and no sidecar. */
    callDirectly: (path) => respond({ path }, 0),
    faults: {},
    closed: new Set(),
    /** From a path to the status that it always gets, or to 'reset'. */
    broken: new Map(),
    tokenCalls: [],
    apiCalls: 0,
    calls: [],
    testCalls: 0,
    throttled: 0,
    /** When a test call was refused. */
    refusedTests: [],
    revoke: () => knownFrom.clear(),
    async obtain() {
      const askedAt = clock.now();
      const number = vendor.tokenCalls.push(askedAt);
      if (cause.getStore()) cause.getStore().logins++;
      await sleep(clock, loginTime);
      if (holds('token') || holds('connect')) throw new TokenFailure({ step: 'TCP', ...DIAGNOSIS });
      if (holds('rejected')) throw new TokenFailure({ step: 'credentials', ...DIAGNOSIS });
      const token = { value: new Secret(`token-${number}`), askedAt, lifetime };
      if (vendor.cancelsOld) knownFrom.clear();
      if (!holds('deadTokens')) knownFrom.set(number, clock.now() + vendor.tokenLag);
      return token;
    },
    api: {
      url: new URL('http://localhost:1'),
      agent: { onResponse() {}, onFailure() {}, dropIdle() {}, connector: {} },
    },
    tokenSource: () => vendor,
    proxyRequest: (req, listener) => vendor.get(req.url, listener),
    get(target, listener) {
      const sender = cause.getStore();
      if (target === TEST_PATH) vendor.testCalls++;
      if (sender) sender[target === TEST_PATH ? 'testCalls' : 'sends']++;
      const request = target === TEST_PATH ? { path: TEST_PATH } : sender;
      const isClosed = holds('connect');
      const refuse = () => listener.onError(new ConnectError({ stage: 'TCP', code: 'ECONNREFUSED' }));
      const connecting = isClosed
        ? sleep(clock, callTime).then(refuse)
        : Promise.resolve().then(() => connect(request, listener));
      const cancel = (connection) => connection && Object.assign(connection, { destroyed: true }).emit('close');
      return { cancel: () => void connecting.then(cancel) };
    },
  };
  return vendor;
}

function messageOf(statusCode, retryAfter) {
  const headers = retryAfter === undefined ? {} : { 'retry-after': `${retryAfter / 1000}` };
  return Object.assign(Readable.from([]), { statusCode, headers, rawHeaders: [], rawTrailers: [], complete: true });
}
