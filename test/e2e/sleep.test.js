// A machine that sleeps moves the date on, while the monotonic clock and the timers stand still.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterwards } from '../support/cleanup.js';
import { tempFolder } from '../support/files.js';
import { accept, proxyTo } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';

const MINUTE = 60_000;

/** Its tokens live an hour, and are renewed after 24 to 30 minutes. */
async function start() {
  const path = join(tempFolder(), 'token');
  const { now } = Date;
  let ahead = 0;
  Date.now = () => now() + ahead;
  afterwards(() => Object.assign(Date, { now }));
  const moveDate = (by) => {
    ahead += by;
  };
  const inFile = () => (existsSync(path) ? readFileSync(path, 'utf8') : undefined);
  return { ...(await proxyTo(accept, { LI_TOKEN_FILE: path })), moveDate, inFile };
}

test.each([
  ['the expiry', 120],
  ['the renewal', 40],
])('after a sleep past %s, the token file has a new token without any traffic', async (_what, minutes) => {
  const { api, sidecar, moveDate, inFile } = await start();
  moveDate(minutes * MINUTE);
  await until(() => inFile() === 'token-2', 5000);
  expect((await sidecar.admin('/readyz')).status).toBe(200);
  expect(api.tokenCalls).toHaveLength(2);
});

test('a token that has died in its sleep leaves the file, although no new one can be had', async () => {
  const { api, sidecar, moveDate, inFile } = await start();
  api.onToken = (res) => res.writeHead(500).end();
  moveDate(120 * MINUTE);
  await until(() => inFile() === undefined, 5000);
  await until(async () => (await sidecar.admin('/readyz')).text.includes('answered 500'));
});

test('a short sleep costs no login, brings the renewal and the expiry nearer, and drops idle connections', async () => {
  const { api, sidecar, moveDate } = await start();
  moveDate(10 * MINUTE);
  await until(() => api.sockets.size === 0, 5000);
  const { time, accounts } = (await sidecar.admin('/status')).json;
  const minutesUntil = (moment) => Math.round((Date.parse(moment) - Date.parse(time)) / MINUTE);
  expect(minutesUntil(accounts[0].tokens[0].expiresAt)).toBe(50);
  expect(minutesUntil(accounts[0].tokens[0].nextCallAt)).toBeLessThanOrEqual(20);
  expect(api.tokenCalls).toHaveLength(1);
});

test.each([
  ['back', [-1440], 1],
  ['back, and right again', [-1440, 1440], 1],
  ['ahead', [1440], 2],
  ['ahead, and right again', [1440, -1440], 2],
])('a date that is set %s fails no request, and causes no burst of logins', async (_how, steps, logins) => {
  const { api, sidecar, moveDate } = await start();
  for (const minutes of steps) {
    moveDate(minutes * MINUTE);
    expect(await times(20, async () => (await sidecar.call('/x')).status)).toEqual(Array(20).fill(200));
    // Long enough for the sidecar to look at the date.
    await sleep(1100);
  }
  expect(api.tokenCalls).toHaveLength(logins);
});
