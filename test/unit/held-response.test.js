import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { HeldResponse } from '../../src/proxy/forward/held-response.ts';
import { BufferQuota } from '../../src/runtime/memory/buffer-quota.ts';
import { LIMITS } from '../../src/util/limits.ts';

function hold(limits) {
  const memory = new BufferQuota({ ...LIMITS, ...limits }, 1);
  const response = Object.assign(new PassThrough(), { rawHeaders: ['Retry-After', '1'] });
  return { memory, response, held: new HeldResponse(response, memory, () => {}) };
}

test('its memory is given back on release, and only once', async () => {
  const { memory, response, held } = hold();
  await once(response.end('try later'), 'end');
  expect(memory.used.responses).toBeGreaterThan(0);
  expect(held.release().toString()).toBe('try later');
  expect(memory.used.responses).toBe(0);
  held.release();
  expect(memory.used.responses).toBe(0);
});

test.each(['heldResponseBytesEach', 'heldResponseBytesTotal'])('it is read no further than %s', async (limit) => {
  const { response } = hold({ [limit]: 1000 });
  const read = once(response, 'data');
  response.write(Buffer.alloc(1000));
  await read;
  expect(response.isPaused()).toBe(true);
});
