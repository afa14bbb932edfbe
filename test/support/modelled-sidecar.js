import { EventEmitter } from 'node:events';
import { rates } from '../../src/config/parsers.ts';
import { Attempt } from '../../src/proxy/forward/attempt.ts';
import { Exchange } from '../../src/proxy/forward/exchange.ts';
import { relay } from '../../src/proxy/forward/relay.ts';
import { sendTestCall } from '../../src/proxy/forward/send-test-call.ts';
import { routeOf } from '../../src/proxy/route.ts';
import { RequestQueue } from '../../src/queue/request-queue.ts';
import { ApiHealth } from '../../src/retry/api-health.ts';
import { RetryBudget } from '../../src/retry/retry-budget.ts';
import { TokenValidity } from '../../src/retry/token-validity.ts';
import { BufferQuota } from '../../src/runtime/memory/buffer-quota.ts';
import { MemoryPressure } from '../../src/runtime/memory/pressure.ts';
import { seeded } from '../../src/simulator/seeded.ts';
import { TokenCache } from '../../src/token/cache.ts';
import { TokenManager } from '../../src/token/manager.ts';
import { LIMITS } from '../../src/util/limits.ts';
import { Secret } from '../../src/util/secret.ts';
import { fakeClock } from './fake-clock.js';
import { cause, modelVendor, TEST_PATH } from './vendor-model.js';

export const WINDOW = 5000;
export const CALL_TIME = 10;
export const QUEUE_TIMEOUT = 30_000;

const ignore = () => {};
const API = {
  url: new URL('http://vendor.test'),
  agent: { onResponse: ignore, onFailure: ignore, dropIdle: ignore, connector: {} },
};

/** The app's side of a request. `onEnd` gets the status that was relayed. */
function appOf(method, url, onEnd) {
  const req = { method, url, headers: {}, rawHeaders: [], httpVersion: '1.1', complete: true, resume: ignore };
  const res = Object.assign(new EventEmitter(), { req, socket: {} });
  res.writeHead = (statusCode) => Object.assign(res, { statusCode, headersSent: true });
  res.end = () => onEnd(res.statusCode);
  return res;
}

/** The real token manager, line, exchange and recovery on a fake clock, in front of the model of the vendor. */
export async function modelledSidecar({
  seed = 1,
  hasTestPath = true,
  isShared = false,
  rateLimit,
  connections = 10_000,
  window = WINDOW,
  queueTimeout = QUEUE_TIMEOUT,
  ...traits
} = {}) {
  const clock = fakeClock();
  const random = seeded(seed);
  const vendor = modelVendor(clock, random, { lifetime: 3_600_000, callTime: CALL_TIME, tokenLag: 0, ...traits });
  const secret = { current: new Secret('made-up') };
  const settings = {
    ...{ clientId: secret, clientSecret: secret, refreshAt: 0.5, tokenTimeout: 10_000, renewOn: [401] },
    ...{ retryTimeout: window, queueTimeout, upstreamTimeout: 60_000, rateLimit: rateLimit && rates(rateLimit) },
  };
  const log = [];
  const events = {
    ...{ lookup: ignore, testCall: ignore, permit: ignore, called: ignore },
    paused: (route) => log.push(`paused ${route}`),
    appsGaveUp: () => log.push('apps gave up'),
    failuresBegan: () => log.push('began'),
    failuresEnded: () => log.push('ended'),
  };
  const queue = new RequestQueue({ connections, rates: settings.rateLimit, settings, clock, events });
  const memory = new BufferQuota(LIMITS, 1);
  const watchdog = { add: ignore, remove: ignore };
  const attemptDeps = { settings, limits: LIMITS, api: API, callApi: vendor.callApi, watchdog, memory, clock };
  const startAttempt = (outgoing, permit, options) => new Attempt(outgoing, permit, options, attemptDeps);
  const calling = { settings, queue, startAttempt, clock, events };

  const cache = new TokenCache(secret, clock);
  const tokenManager = new TokenManager({
    subsite: 'LI',
    source: vendor,
    cache,
    settings,
    clock,
    random,
    onRenewal() {},
  });
  const health = new ApiHealth(window, clock, events);
  const testCall = (token, arrivedAt) =>
    sendTestCall({ target: TEST_PATH, route: 'other', validity, token, arrivedAt }, calling);
  const onUselessPath = () => log.push('useless path');
  const call = hasTestPath ? testCall : undefined;
  const validity = new TokenValidity({ tokenManager, health, call, isShared, window, clock, onUselessPath });
  const retryBudget = new RetryBudget();
  const deps = {
    ...{ ...calling, memory, health, retryBudget, random, speed: { served: ignore } },
    pressure: new MemoryPressure(undefined, clock),
    relay: (attempt, response, res) => relay(attempt, response, res, { apiUrl: API.url, inFlight: {} }),
  };

  /** Starts a request. When it ends it gets `took`, and as `status` the API's or the code of the sidecar's error. */
  const start = (path, method = 'GET', priority = 'normal') => {
    const arrivedAt = clock.now();
    const counts = { effects: 0, backedOffUntil: 0, sends: 0, testCalls: 0, logins: 0 };
    const request = { path, method, arrivedAt, reasons: [], tokens: [], ...counts };
    const end = (status) => {
      if (request.status) return;
      Object.assign(request, { status, took: clock.now() - arrivedAt });
      res.emit('close');
    };
    const res = appOf(method, path, end);
    const reports = {
      sentAgain: (reason) => request.reasons.push(reason),
      saved: () => request.reasons.push('saved'),
      gaveUp: (giveUpReason) => Object.assign(request, { giveUpReason }),
    };
    const record = { route: routeOf({ method: 'GET', url: path }), priority, arrivedAt, attempts: 0, waited: 0 };
    const notePermit = (outgoing, permit, plan) => {
      if (request.windowOpenedAt === undefined || plan.reason === 'rate_limited') request.windowOpenedAt = clock.now();
      return startAttempt(outgoing, permit, plan);
    };
    const ownDeps = { ...deps, startAttempt: notePermit, events: { ...events, ...reports } };
    const exchange = new Exchange(res, record, validity, ownDeps);
    const wait = exchange.wait.bind(exchange);
    exchange.wait = async (work, limit, isBackOff) => {
      await wait(work, limit, isBackOff);
      if (isBackOff) request.backedOffUntil = clock.now();
    };
    Object.defineProperty(request, 'hangUp', { value: () => end('hung up') });
    cause.run(request, () => exchange.run().catch((error) => end(error.code ?? error)));
    return request;
  };
  /** One request, to its end. */
  const toItsEnd = async (...request) => {
    const started = start(...request);
    while (!started.status) await clock.advance(CALL_TIME);
    return started;
  };
  /** A new search every `gap`, for `duration`. Its app hangs up after `patience`. */
  let searches = 0;
  const traffic = async (duration, gap, patience) => {
    const requests = [];
    for (let time = 0; time < duration; time += gap) {
      const request = start(`/search?q=${searches++}`);
      if (patience) clock.after(patience, request.hangUp);
      await clock.advance(gap, requests.push(request));
    }
    return requests;
  };
  const fail = (kind, duration) => {
    vendor.faults[kind] = Math.max(vendor.faults[kind] ?? 0, clock.now() + duration);
  };
  tokenManager.start();
  await clock.advance(1000 + (traits.loginTime ?? 0));
  return {
    clock,
    vendor,
    health,
    validity,
    queue,
    retryBudget,
    log,
    start,
    call: toItsEnd,
    traffic,
    fail,
    revoke: vendor.revoke,
  };
}
