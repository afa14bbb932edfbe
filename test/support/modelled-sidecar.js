import { EventEmitter } from 'node:events';
import { ApiClient } from '../../src/api-client.ts';
import { loadSettings } from '../../src/config/load.ts';
import { routeOf } from '../../src/proxy/route.ts';
import { BufferQuota } from '../../src/runtime/memory/buffer-quota.ts';
import { MemoryPressure } from '../../src/runtime/memory/pressure.ts';
import { seeded } from '../../src/simulator/seeded.ts';
import { LIMITS } from '../../src/util/limits.ts';
import { fakeClock } from './fake-clock.js';
import { cause, modelVendor, TEST_PATH } from './vendor-model.js';
import { gate } from './wait.js';

export const WINDOW = 5000;
export const CALL_TIME = 10;
export const QUEUE_TIMEOUT = 30_000;

const ignore = () => {};
/** A Redis to which no other replica writes. */
const LONELY_REDIS = { shareToken: (endpoint) => endpoint, shareRateLimit: ignore };

/** The app's side of a request. `onEnd` gets the status that was relayed. */
function appOf(method, url, onEnd) {
  const req = {
    method,
    url,
    originalUrl: url,
    headers: {},
    rawHeaders: [],
    httpVersion: '1.1',
    complete: true,
    resume: ignore,
  };
  const res = Object.assign(new EventEmitter(), { req, socket: {} });
  res.writeHead = (statusCode) => Object.assign(res, { statusCode, headersSent: true });
  res.end = () => onEnd(res.statusCode);
  return res;
}

/** The product's own `ApiClient` on a fake clock, in front of the model of the vendor. `beside` is another that shares both. */
export async function modelledSidecar({
  seed = 1,
  hasTestPath = true,
  isShared = false,
  rateLimit,
  connections = 10_000,
  window = WINDOW,
  queueTimeout = QUEUE_TIMEOUT,
  env,
  beside,
  ...traits
} = {}) {
  const clock = beside?.clock ?? fakeClock();
  const random = seeded(seed);
  const vendor =
    beside?.vendor ?? modelVendor(clock, random, { lifetime: 3_600_000, callTime: CALL_TIME, tokenLag: 0, ...traits });
  const { accounts } = await loadSettings([], {
    LI_CLIENT_ID: 'app@example.com',
    LI_CLIENT_SECRET: 'made-up',
    LI_UPSTREAM_URL: vendor.api.url.href,
    LI_TEST_PATH: hasTestPath ? TEST_PATH : 'off',
    LI_RETRY_TIMEOUT: `${window}ms`,
    LI_QUEUE_TIMEOUT: `${queueTimeout}ms`,
    LI_RATE_LIMIT: rateLimit,
    ...env,
  });
  const log = [];
  const listeners = {
    paused: (route) => log.push(`paused ${route}`),
    appsGaveUp: () => log.push('apps gave up'),
    failuresBegan: () => log.push('began'),
    failuresEnded: () => log.push('ended'),
    uselessTestPath: () => log.push('useless path'),
    sentAgain: (reason) => cause.getStore().reasons.push(reason),
    saved: () => cause.getStore().reasons.push('saved'),
    gaveUp: (giveUpReason) => Object.assign(cause.getStore(), { giveUpReason }),
  };
  const client = new ApiClient({
    settings: accounts[0],
    limits: LIMITS,
    vendor,
    connections,
    redis: isShared ? LONELY_REDIS : undefined,
    memory: new BufferQuota(LIMITS, 1),
    pressure: new MemoryPressure(undefined, clock),
    inFlight: {},
    events: new Proxy(listeners, { get: (_, name) => listeners[name] ?? ignore }),
    clock,
    random,
    onRenewal: ignore,
  });
  const { queue, health, retryBudget } = client;
  const [validity] = client.subsites;

  /** Starts a request. When it ends it gets `took`, and as `status` the API's or the code of the sidecar's error. */
  const start = (path, method = 'GET', priority = 'normal') => {
    const arrivedAt = clock.now();
    const counts = { effects: 0, backedOffUntil: 0, sends: 0, testCalls: 0, logins: 0 };
    const request = { path, method, arrivedAt, reasons: [], tokens: [], ...counts };
    const ended = gate();
    const end = (status, retryAfter) => {
      if (request.status) return;
      Object.assign(request, { status, took: clock.now() - arrivedAt });
      res.emit('close');
      ended.open({ status, retryAfter });
    };
    const res = appOf(method, path, end);
    const attempt = (_attempt, reason) => {
      if (request.windowOpenedAt === undefined || reason === 'rate_limited') request.windowOpenedAt = clock.now();
    };
    const route = routeOf({ method: 'GET', url: path });
    const record = { method, route, priority, arrivedAt, attempts: 0, waited: 0, trace: { attempt } };
    const exchange = client.createExchange(res, record, validity);
    const wait = exchange.wait.bind(exchange);
    exchange.wait = async (work, limit, isBackOff) => {
      await wait(work, limit, isBackOff);
      if (isBackOff) request.backedOffUntil = clock.now();
    };
    Object.defineProperty(request, 'hangUp', { value: () => end('hung up') });
    Object.defineProperty(request, 'ended', { value: ended });
    const fail = (error) => end(error.code ?? error, error.render?.().headers['Retry-After'] * 1000);
    cause.run(request, () => exchange.run().catch(fail));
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
  client.start();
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
