import dns from 'node:dns';
import { isIP } from 'node:net';
import { Addresses } from '../../src/upstream/addresses.ts';
import { afterwards } from '../support/cleanup.js';
import { fakeClock } from '../support/fake-clock.js';

const [FIRST, SECOND] = ['127.0.0.2', '127.0.0.3'];

async function resolvingTo(...all) {
  const found = all.map((address) => ({ address, family: isIP(address) }));
  const lookup = import.meta.jest
    .spyOn(dns, 'lookup')
    .mockImplementation((_host, _options, done) => queueMicrotask(() => done(null, found)));
  afterwards(() => lookup.mockRestore());
  const clock = fakeClock();
  const addresses = new Addresses('api.example', clock);
  await addresses.lookUp();
  return { addresses, clock };
}

test('an address that failed is avoided for a minute', async () => {
  const { addresses, clock } = await resolvingTo(FIRST, SECOND);
  addresses.failed(FIRST);
  clock.skip(59_999);
  expect(addresses.shouldAvoid(FIRST, 'GET /a')).toBe(true);
  expect(await addresses.lookUp()).toEqual([SECOND, FIRST]);
  clock.skip(1);
  expect(addresses.shouldAvoid(FIRST, 'GET /a')).toBe(false);
  expect(await addresses.lookUp()).toEqual([FIRST, SECOND]);
});

test('when all have failed, none is avoided', async () => {
  const { addresses } = await resolvingTo(FIRST, SECOND);
  addresses.failed(FIRST);
  addresses.failed(SECOND);
  expect(addresses.shouldAvoid(FIRST, 'GET /a')).toBe(false);
});

test('IPv6 and IPv4 alternate, so that a broken family delays a connection only once', async () => {
  const { addresses } = await resolvingTo('2001:db8::1', '2001:db8::2', FIRST, SECOND);
  expect(await addresses.lookUp()).toEqual(['2001:db8::1', FIRST, '2001:db8::2', SECOND]);
});
