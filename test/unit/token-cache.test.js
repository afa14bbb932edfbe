import { TokenCache } from '../../src/token/cache.ts';
import { Secret } from '../../src/util/secret.ts';
import { fakeClock } from '../support/fake-clock.js';

function startCache() {
  const clock = fakeClock();
  const clientId = { current: new Secret('old') };
  const token = (name, lifetime = 100_000) => ({ name, askedAt: clock.now(), lifetime });
  return { clock, clientId, token, cache: new TokenCache(clientId, clock) };
}

test('a previous token is offered until it expires, newest first', () => {
  const { clock, cache, token } = startCache();
  for (const each of [token('long'), token('short', 10_000), token('current')]) cache.set('LI', each, 'old');
  expect(cache.previous('LI').map(({ name }) => name)).toEqual(['short', 'long']);
  clock.skip(10_000);
  expect(cache.previous('LI').map(({ name }) => name)).toEqual(['long']);
});

test("the first token of a new client id drops the old one's, for every subsite", () => {
  const { cache, clientId, token } = startCache();
  for (const subsite of ['LI', 'LI', 'ACME']) cache.set(subsite, token('old'), 'old');
  clientId.current = new Secret('new');
  expect(cache.isForPreviousClient).toBe(true);
  cache.set('LI', token('new'), 'new');
  expect({ current: cache.get('LI').name, previous: cache.previous('LI'), other: cache.get('ACME') }).toEqual({
    current: 'new',
    previous: [],
    other: undefined,
  });
  expect(cache.isForPreviousClient).toBe(false);
});

test("a slow login of the old client id does not replace the new one's tokens", () => {
  const { cache, clientId, token } = startCache();
  clientId.current = new Secret('new');
  cache.set('LI', token('new'), 'new');
  cache.set('ACME', token('old'), 'old');
  expect({ own: cache.get('LI').name, other: cache.get('ACME') }).toEqual({ own: 'new', other: undefined });
});

test('only the last three previous tokens are kept, however long they live', () => {
  const { cache, token } = startCache();
  for (const name of ['a', 'b', 'c', 'd', 'current']) cache.set('LI', token(name), 'old');
  expect(cache.previous('LI').map(({ name }) => name)).toEqual(['d', 'c', 'b']);
});
