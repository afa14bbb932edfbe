import { AsyncLocalStorage } from 'node:async_hooks';
import { Budget } from '../../src/pacing/budget.ts';
import { Pacer } from '../../src/pacing/pacer.ts';
import { ApiHealth } from '../../src/recovery/api-health.ts';
import { isServed } from '../../src/recovery/outcome.ts';
import { Recovery } from '../../src/recovery/recovery.ts';
import { RetryBudget } from '../../src/recovery/retry-budget.ts';
import { TokenJudge } from '../../src/recovery/token-judge.ts';
import { Secret } from '../../src/secrets/secret.ts';
import { rates } from '../../src/settings/parsers.ts';
import { seeded } from '../../src/simulator/seeded.ts';
import { sleep, within } from '../../src/time/clock.ts';
import { TokenCache } from '../../src/token/cache.ts';
import { TokenKeeper } from '../../src/token/keeper.ts';
import { TokenFailure } from '../../src/token/token.ts';
import { fakeClock } from './fake-clock.js';

export const WINDOW = 5000;
export const CALL_TIME = 10;
export const QUEUE_TIMEOUT = 30_000;
export const TEST_PATH = '/test';
const TROUBLE = { cause: 'Down.', advice: '' };
const STATUSES = [403, 408, 502, 503, 504, 520, 524];

/** The request on whose behalf the running code works, so that it can be charged for test calls and logins. */
const cause = new AsyncLocalStorage();

/**
 * A vendor that knows the truth: which tokens are dead, and which paths are closed or broken. `faults` maps a kind to
 * the time until which it holds: token, rejected, connect, reset, refuseAll, deadTokens (which stay dead), or a status.
 * A call takes `callTime`, or up to `spread` times as long. Beyond `perSecond` calls in a second, the answer is 429.
 */
function modelVendor(clock, random, { lifetime, callTime, loginTime = callTime, spread = 1, ...traits }) {
  const knownFrom = new Map();
  const holds = (kind) => clock.now() < (vendor.faults[kind] ?? 0);
  let accepted = [];
  const isOverLimit = () => {
    if (!vendor.perSecond) return false;
    accepted = accepted.filter((at) => at > clock.now() - 1000);
    return accepted.length >= vendor.perSecond || !accepted.push(clock.now());
  };

  /** The API checks the token first, and only what gets past that can have an effect. */
  const judge = (request, token) => {
    if (holds('connect')) return { kind: 'not sent', trouble: TROUBLE };
    vendor.apiCalls++;
    if (holds(403)) return { kind: 'answered', status: 403 };
    if (isOverLimit()) return { kind: 'answered', status: 429, retryAfter: 1000 };
    const isKnown = clock.now() >= knownFrom.get(token);
    request.metRefuseAllAt = isKnown && holds('refuseAll') ? clock.now() : undefined;
    if (!isKnown || holds('refuseAll') || vendor.closed.has(request.path)) return { kind: 'refused', status: 401 };
    request.effects++;
    const broken = vendor.broken.get(request.path);
    if (holds('reset') || broken === 'reset') return { kind: 'reset', trouble: TROUBLE, isStale: random() < 0.5 };
    return { kind: 'answered', status: broken ?? STATUSES.find(holds) ?? 200, retryAfter: vendor.retryAfter };
  };

  const vendor = {
    ...traits,
    faults: {},
    closed: new Set(),
    /** From a path to the status that it always gets, or to 'reset'. */
    broken: new Map(),
    tokenCalls: [],
    apiCalls: 0,
    testCalls: 0,
    throttled: 0,
    /** When a test call was refused. */
    refusedTests: [],
    revoke: () => knownFrom.clear(),
    async obtain() {
      const askedAt = clock.now();
      vendor.tokenCalls.push(askedAt);
      if (cause.getStore()) cause.getStore().logins++;
      await sleep(clock, loginTime);
      if (holds('token') || holds('connect')) throw new TokenFailure({ step: 'TCP', ...TROUBLE });
      if (holds('rejected')) throw new TokenFailure({ step: 'credentials', ...TROUBLE });
      const token = { value: new Secret('token'), askedAt, lifetime };
      if (vendor.cancelsOld) knownFrom.clear();
      if (!holds('deadTokens')) knownFrom.set(token, clock.now() + vendor.tokenLag);
      return token;
    },
    async answer(request, token) {
      const sentAt = clock.now();
      await sleep(clock, callTime);
      if (!token) return { kind: 'no token' };
      request.tokens?.push(vendor.tokenCalls.indexOf(token.askedAt) + 1);
      const outcome = judge(request, token);
      if (outcome.status === 429) vendor.throttled++;
      if (outcome.kind === 'refused' && request.path === TEST_PATH) vendor.refusedTests.push(clock.now());
      const slowness = spread > 1 ? callTime * (spread - 1) * random() : 0;
      if (slowness) await sleep(clock, slowness);
      return outcome.status ? { ...outcome, token, sentAt, answeredAt: clock.now() } : outcome;
    },
  };
  return vendor;
}

/** The real keeper, pacer and recovery on a fake clock, with a model in place of the network and the vendor. */
export async function modelledSidecar({
  seed = 1,
  hasTestPath = true,
  isShared = false,
  rateLimit,
  window = WINDOW,
  ...traits
} = {}) {
  const clock = fakeClock();
  const random = seeded(seed);
  const vendor = modelVendor(clock, random, { lifetime: 3_600_000, callTime: CALL_TIME, tokenLag: 0, ...traits });
  const settings = { refreshAt: 0.5, tokenTimeout: 10_000, retryTimeout: window };
  const cache = new TokenCache(clock);
  const keeper = new TokenKeeper({ subsite: 'LI', source: vendor, cache, settings, clock, random, onRenewal() {} });
  const log = [];
  const health = new ApiHealth(window, clock, {
    troubleBegan: () => log.push('began'),
    troubleEnded: () => log.push('ended'),
  });
  const budget = rateLimit && new Budget(rates(rateLimit), clock);
  const pacer = budget && new Pacer({ budget, queueTimeout: QUEUE_TIMEOUT, clock, onTurn() {}, onPause() {} });

  /** One call, as `Exchange` and `Attempt` make it. Undefined when its turn would come after `deadline`. */
  const callApi = async (request, arrivedAt, deadline, token, onPermit) => {
    const permit = pacer && (await pacer.join(arrivedAt, deadline).outcome);
    if (typeof permit === 'number' || request.hasHungUp) return undefined;
    onPermit();
    permit?.sent();
    const outcome = await vendor.answer(request, token ?? keeper.current());
    permit?.over();
    if (outcome.status === 429) pacer?.hold(outcome.retryAfter);
    return { ...outcome, wasPaced: pacer !== undefined };
  };
  const testCall = async (token, arrivedAt) => {
    const count = () => {
      vendor.testCalls++;
      if (cause.getStore()) cause.getStore().testCalls++;
    };
    return (await callApi({ path: TEST_PATH }, arrivedAt, undefined, token, count)) ?? { kind: 'abandoned' };
  };
  const judge = new TokenJudge({
    keeper,
    health,
    call: hasTestPath ? testCall : undefined,
    isShared,
    window,
    clock,
    onUselessPath: () => log.push('useless path'),
  });
  const context = { settings, health, pacer, retryBudget: new RetryBudget(), clock, random };

  /** Starts a request, as an `Exchange` would. It gets `status` and `took` when it ends. */
  const start = (path, method = 'GET') => {
    const arrivedAt = clock.now();
    const counts = { effects: 0, pausedUntil: 0, sends: 0, testCalls: 0, logins: 0 };
    const request = { path, method, arrivedAt, startedAt: arrivedAt, reasons: [], tokens: [], ...counts };
    const exchange = {
      judge,
      arrivedAt,
      get startedAt() {
        return request.startedAt;
      },
      get isClosed() {
        return request.hasHungUp;
      },
      isIdempotent: method === 'GET',
      canSendAgain: true,
      async send({ token, deadline, isRetry }) {
        const latest = isRetry ? deadline : Math.max(deadline ?? 0, request.startedAt + QUEUE_TIMEOUT);
        const outcome = await callApi(request, arrivedAt, latest, token, () => {
          request.sends++;
          if (deadline === undefined) request.startedAt = clock.now();
        });
        if (outcome) judge.note(outcome);
        return outcome;
      },
      async wait(work, limit, isPause) {
        await (limit === undefined ? work : within(clock, limit, work ?? new Promise(() => {})));
        if (isPause) request.pausedUntil = clock.now();
      },
    };
    const events = {
      sentAgain: (reason) => request.reasons.push(reason),
      saved: () => request.reasons.push('saved'),
      gaveUp: (obstacle) => Object.assign(request, { obstacle }),
    };
    context.retryBudget.refill();
    cause.run(request, async () => {
      let outcome = keeper.current() ? await exchange.send({}) : { kind: 'no token' };
      if (outcome && !isServed(outcome)) outcome = await new Recovery(exchange, outcome, { ...context, events }).run();
      Object.assign(request, {
        status: outcome?.status ?? outcome?.kind ?? 'queue full',
        took: clock.now() - arrivedAt,
      });
    });
    return request;
  };
  /** One request, to its end. */
  const call = async (path, method) => {
    const request = start(path, method);
    while (!request.status) await clock.advance(CALL_TIME);
    return request;
  };
  /** A new search every `gap`, for `duration`. */
  let searches = 0;
  const traffic = async (duration, gap) => {
    const requests = [];
    for (let time = 0; time < duration; time += gap)
      await clock.advance(gap, requests.push(start(`/search?q=${searches++}`)));
    return requests;
  };
  const fail = (kind, duration) => {
    vendor.faults[kind] = Math.max(vendor.faults[kind] ?? 0, clock.now() + duration);
  };
  keeper.start();
  await clock.advance(1000 + (traits.loginTime ?? 0));
  return {
    clock,
    vendor,
    health,
    judge,
    retryBudget: context.retryBudget,
    log,
    start,
    call,
    traffic,
    fail,
    revoke: vendor.revoke,
  };
}
