import { ObservedQuota } from '../../src/telemetry/observed-quota.ts';
import { Secret } from '../../src/util/secret.ts';

const CREDENTIALS = {
  clientId: { current: new Secret('app@example.com') },
  clientSecret: { current: new Secret('made-up') },
};
const TOKEN = { value: new Secret('token-1') };

function observe() {
  const quota = new ObservedQuota(CREDENTIALS);
  const respond = (status, at, headers = {}) =>
    quota.note({ status, sentAt: at, respondedAt: at + 10, token: TOKEN }, headers);
  return { quota, respond };
}

test('a call that the API failed does not count as served', () => {
  const { quota, respond } = observe();
  for (const status of [200, 404, 500, 503]) respond(status, 1000);
  respond(429, 1500);
  expect(quota.latest).toMatchObject({ inSecond: 2, inMinute: 2 });
});

test('the calls of earlier minutes do not count', () => {
  const { quota, respond } = observe();
  for (const at of [1000, 61_000, 121_000]) respond(200, at);
  respond(429, 121_500);
  expect(quota.latest).toMatchObject({ inSecond: 1, inMinute: 1 });
});

test('the measurement stands through further 429s, until a call is served again', () => {
  const { quota, respond } = observe();
  respond(200, 1000);
  respond(429, 1500);
  respond(429, 90_000);
  expect(quota.latest).toMatchObject({ startedAt: 1500, inMinute: 1 });
  respond(200, 100_000);
  respond(200, 100_000);
  respond(429, 100_500);
  expect(quota.latest).toMatchObject({ startedAt: 100_500, inMinute: 2 });
});

test("a limit that is announced only on a success is shown, beside the 429's own headers", () => {
  const { quota, respond } = observe();
  respond(200, 1000, { 'x-ratelimit-limit': '60', 'x-ratelimit-remaining': '1' });
  respond(429, 1500, { 'x-ratelimit-remaining': '0' });
  expect(quota.latest.announced).toEqual({ 'x-ratelimit-limit': '60', 'x-ratelimit-remaining': '0' });
});
