import { TokenValidity } from '../../src/retry/token-validity.ts';
import { fakeClock } from '../support/fake-clock.js';

/** A validity that always makes test calls, of a token manager that the test sets. `call` and `test` take 10 ms. */
async function startValidity(options) {
  const clock = fakeClock();
  await clock.advance(1000);
  const token = { askedAt: clock.now() };
  const tokenManager = {
    current: () => token,
    failingFor: 0,
    previous: () => [],
    replace() {},
  };
  const blamed = [];
  const health = { served() {}, failed: ({ status }) => blamed.push(status) };
  const response = (status, sentAt = clock.now() - 10) =>
    status.kind
      ? status
      : {
          kind: status === 401 ? 'refused' : 'responded',
          status,
          isRetryable: status === 503,
          token,
          sentAt,
          respondedAt: clock.now(),
        };
  const tests = { next: 200, made: 0 };
  const testCall = async () => tests.made++ >= 0 && response(tests.next, clock.now());
  const validity = new TokenValidity({
    tokenManager,
    health,
    clock,
    isShared: true,
    window: 5000,
    call: testCall,
    onUselessPath() {},
    ...options,
  });
  const call = async (status, sentAt) => {
    await clock.advance(10);
    const outcome = response(status, sentAt);
    validity.note(outcome);
    await clock.advance(1);
    return outcome;
  };
  const test = async (status) => {
    tests.next = status;
    await clock.advance(10);
    await validity.tester.test(token, 0);
  };
  return { clock, tokenManager, token, validity, blamed, tests, call, test };
}

test.each([
  [200, 'served before and after'],
  [401, 'test refused'],
  [503, 'test met an outage'],
  [429, 'test met an outage'],
  [404, 'test showed nothing'],
  [{ kind: 'abandoned' }, 'test showed nothing'],
  [{ kind: 'no permit' }, 'served just before'],
])('a test call that gets %j after a refusal means: %s', async (status, verdict) => {
  const { validity, call, test } = await startValidity();
  await call(200);
  const refusal = await call(401);
  expect(validity.verdictOn(refusal)).toBe('test needed');
  await test(status);
  expect(validity.verdictOn(refusal)).toBe(verdict);
});

test('without a permit for the test call, a token that served nothing in the last second is not trusted', async () => {
  const { clock, validity, call, test } = await startValidity();
  await call(200);
  await clock.advance(1000);
  const refusal = await call(401);
  await test({ kind: 'no permit' });
  expect(validity.verdictOn(refusal)).toBe('not served lately');
});

test('without a test path, no test is asked for', async () => {
  const { validity, call } = await startValidity({ call: undefined });
  expect(validity.verdictOn(await call(401))).toBe('test showed nothing');
});

test('a token that a test call found dead meanwhile has been served only after', async () => {
  const { validity, call, test } = await startValidity();
  await call(200);
  const refusal = await call(401);
  await test(401);
  await test(200);
  expect(validity.verdictOn(refusal)).toBe('served only after');
});

test('a slow response does not revive a token that a later test call found dead', async () => {
  const { validity, call, test } = await startValidity();
  await test(401);
  await call(200, 1000);
  expect(validity).toMatchObject({ isDead: true });
});

test('a token counts as refused only if it is dead and cannot be renewed, and the API is then not blamed', async () => {
  const { validity, tokenManager, blamed, test } = await startValidity();
  await test(401);
  expect({ state: validity.tokenState, blamed }).toEqual({ state: 'valid', blamed: [401] });
  tokenManager.failure = {};
  await test(401);
  expect({ state: validity.tokenState, blamed }).toEqual({ state: 'refused', blamed: [401] });
  tokenManager.current = () => undefined;
  expect(validity.tokenState).toBe('none');
});

test('the refusal of a new token is not held against the API before a test call has confirmed it', async () => {
  const { blamed, call } = await startValidity();
  await call(401);
  expect(blamed).toEqual([]);
});

test('requests whose windows close one after another cause one last login in half a window', async () => {
  const { clock, validity, tokenManager } = await startValidity();
  const logins = [];
  tokenManager.renewNow = (mayCall) => mayCall && logins.push(clock.now());
  for (let second = 0; second < 5; second++) await clock.advance(1000, validity.renewals.lastLogin());
  expect(logins).toEqual([1000, 4000]);
});

describe('test calls are no longer skipped', () => {
  test('when the token from a renewal is refused, although the request could not be sent again', async () => {
    const { validity, token, call } = await startValidity({ isShared: false });
    const refusal = await call(401);
    expect(validity.verdictOn(refusal)).toBe('test skipped');
    validity.renewals.replace(token);
    token.askedAt += 1000;
    expect(validity.verdictOn(await call(401))).toBe('test needed');
  });

  test("when a request is refused again, although the new token has cured another's refusal", async () => {
    const { validity, call } = await startValidity({ isShared: false });
    validity.renewals.note(await call(200), true);
    const refusal = await call(401);
    validity.renewals.note(refusal, true);
    expect(validity.verdictOn(refusal)).toBe('test needed');
  });
});

describe('the test path', () => {
  test('that is closed is given up at its first check, and then shows no token as dead', async () => {
    const { validity, call, test } = await startValidity();
    await test(401);
    await call(200);
    expect(validity).toMatchObject({ isDead: false, tester: { isUsable: false } });
  });

  test.each([
    ['has worked before', [200, 401]],
    ['cannot be reached', [{ kind: 'not sent' }]],
  ])('that %s is not given up at one failed check', async (_what, statuses) => {
    const { validity, call, test } = await startValidity();
    for (const status of statuses) await test(status);
    await call(200);
    expect(validity.tester).toMatchObject({ isUsable: true });
  });

  test.each(['abandoned', 'no token', 'no permit'])('is not blamed for checks that end as %s', async (kind) => {
    const { clock, validity, call, test } = await startValidity();
    await test({ kind });
    for (let second = 0; second < 20; second++) await clock.advance(1000, await call(200));
    expect(validity.tester).toMatchObject({ isUsable: true });
  });

  test('that fails is not checked for every request that is served', async () => {
    const { tests, call, test } = await startValidity();
    await test(503);
    for (let count = 0; count < 20; count++) await call(200);
    expect(tests.made).toBe(2);
  });
});
