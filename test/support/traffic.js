import http from 'node:http';
import { afterwards } from './cleanup.js';
import { call } from './http.js';
import { sleep, until } from './wait.js';

const MAX_REQUESTS_EACH = 5000;

/** Keeps searching through each sidecar. `stop()` resolves to the responses that were not 200. */
export function steadyTraffic(sidecars) {
  const agent = new http.Agent({ keepAlive: true });
  const failures = [];
  const served = sidecars.map(() => 0);
  let isRunning = true;
  const loops = sidecars.map(async ({ url }, index) => {
    while (isRunning && served[index]++ < MAX_REQUESTS_EACH) {
      const { status, text } = await call(`${url}/search?rows=0`, { agent }).catch((error) => ({
        text: error.message,
      }));
      if (status !== 200) failures.push(`${status} ${text}`);
      await sleep(40);
    }
  });
  const halt = async () => {
    isRunning = false;
    await Promise.all(loops);
    agent.destroy();
    return failures;
  };
  afterwards(halt);
  return {
    async stop() {
      const before = [...served];
      await until(() => served.every((count, index) => count > before[index] + 1));
      return halt();
    },
  };
}

/** The most requests that a scripted API saw in any one window. */
export const busiestWindow = (requests, window) =>
  Math.max(...requests.map(({ at: from }) => requests.filter(({ at }) => at >= from && at < from + window).length));

/** On a busy machine, the test's own API may read a call later than the margin of a short period allows for. */
export const READ_LAG = 200;

/** `busiestWindow` on the real clock. The tests on a fake clock hold the limit to the millisecond. */
export const busiestPeriod = (requests, period) => busiestWindow(requests, period - READ_LAG);
