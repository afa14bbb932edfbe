import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };

/** Polls until `condition` gives something truthy, and returns that. */
export async function until(condition, limit = 15_000) {
  const deadline = performance.now() + limit;
  while (true) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`Still not true after ${limit} ms: ${condition}`);
    await sleep(10);
  }
}

/** A promise that the test resolves itself, with `open()`. */
export function gate() {
  let open;
  const promise = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(promise, { open });
}

export const times = (count, action) => Promise.all(Array.from({ length: count }, (_, index) => action(index)));
