import { hostname } from 'node:os';
import { afterwards } from '../support/cleanup.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/http.js';
import { runRedis } from '../support/redis.js';
import { runSidecar, skippingClock } from '../support/sidecar.js';
import { runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { times, until } from '../support/wait.js';
import { startBrowser } from './support/browser.js';

let browser;
beforeAll(async () => {
  browser = await startBrowser();
});
afterAll(() => browser?.close());

async function visit({ adminUrl }, options) {
  const page = await browser.newPage(options);
  afterwards(() => page.close());
  const [requests, complaints] = [[], []];
  page.on('request', (request) => requests.push(request.url()));
  page.on('console', (message) => complaints.push(message.text()));
  await page.goto(adminUrl);
  const text = (selector) => page.locator(selector).first().innerText();
  const fact = (label) => text(`dt:text-is("${label}") + dd`);
  const tiles = async () => (await page.locator('.parts li').allInnerTexts()).map((tile) => tile.replace(/\s+/, ': '));
  const blamed = async () => (await tiles()).filter((tile) => /Trouble|look/.test(tile));
  return { page, requests, complaints, text, fact, tiles, blamed };
}

async function rejected() {
  const sidecar = await runSidecar(await runSimulator(), { LI_CLIENT_SECRET: 'wrong' }, { ready: false });
  await sidecar.logged('credentials rejected');
  return sidecar;
}

/** It holds a token, and its last token call failed. */
async function failingToRenew() {
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator, { LI_RETRY_TIMEOUT: '0' });
  simulator.behaviour.tokenStatus = 503;
  simulator.tokens.revoke();
  await sidecar.call('/search');
  return sidecar;
}

/** Its API answers 503, and an app has asked for an unknown subsite as well. */
async function failingApi() {
  const sidecar = await runSidecar(await runSimulator({ apiStatus: 503 }), { LI_RETRY_TIMEOUT: '0' });
  await times(4, () => sidecar.call('/search'));
  await sidecar.call('/search', { headers: { 'X-SubSiteCode': 'other' } });
  return sidecar;
}

/** Relative luminance, as WCAG 2 defines it, of a colour as CSS computes it. */
function luminance(colour) {
  const scale = colour.startsWith('rgb') ? 255 : 1;
  const [r, g, b] = colour.match(/[\d.]+/g).map((part) => {
    const value = part / scale;
    return value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
  });
  return 0.2126 * r + 0.7152 * g + 0.0722 * b;
}

test('a healthy sidecar says so, lists its token call, and loads nothing else', async () => {
  const sidecar = await runSidecar(await runSimulator());
  const { page, text, requests, complaints } = await visit(sidecar);
  expect({ headline: await text('h1'), title: await page.title() }).toEqual({
    headline: 'Healthy',
    title: `Healthy - li-token-proxy on ${hostname()}`,
  });
  expect(await text('tbody tr')).toMatch(/LI\s+startup\s+success/);
  expect(await page.getByRole('alert').count()).toBe(0);
  expect({ requested: [...new Set(requests)], complaints }).toEqual({
    requested: [`${sidecar.adminUrl}/`],
    complaints: [],
  });
});

test("the bar shows what is left of the token's life, and the mark its renewal", async () => {
  const clock = skippingClock();
  const sidecar = await runSidecar(await runSimulator({ tokenLifetime: 3600 }), {}, { clock });
  clock.skip(900_000);
  const { page } = await visit(sidecar);
  const [bar, left, mark, label] = await Promise.all(
    ['.bar', '.left', '.mark', '.next'].map((selector) => page.locator(selector).boundingBox()),
  );
  expect(left.width / bar.width).toBeCloseTo(0.75, 1);
  expect((mark.x - bar.x) / bar.width).toBeGreaterThan(0.39);
  expect((mark.x - bar.x) / bar.width).toBeLessThan(0.51);
  expect(label.x).toBeLessThan(mark.x);
  expect(label.x + label.width).toBeGreaterThan(mark.x);
});

test("a limit's bar shows this replica's calls, the others', and what is free", async () => {
  const [api, env] = [await scriptedApi(), { LI_RATE_LIMIT: '10/min', LI_REDIS_URL: (await runRedis()).url }];
  const [here, there] = [await runSidecar(api, env), await runSidecar(api, env)];
  await times(7, (index) => (index < 2 ? here : there).call('/search'));
  await until(async () => (await here.metric('rate_limit_used')) === 7);
  const { page, text } = await visit(here, { viewport: { width: 360, height: 800 } });
  const [bar, own, others] = await Promise.all(
    ['', '.own', '.others'].map((part) => page.locator(`.quota .bar ${part}`).boundingBox()),
  );
  expect(own.width / bar.width).toBeCloseTo(0.2, 1);
  expect(others.width / bar.width).toBeCloseTo(0.5, 1);
  expect(await text('.quota')).toMatch(/7 of 10 calls.*this replica 2.*other replicas 5.*free 3/s);
  expect(await text('.host')).toBe(`Replica ${hostname()}`);
});

test('an app that has moved over sees its logins and requests counted', async () => {
  const simulator = await runSimulator();
  const sidecar = await runSidecar(simulator, { LI_RATE_LIMIT: '100/min' });
  const { page, text, fact, tiles } = await visit(sidecar);
  expect(await text('.summary')).toContain('the state of the API is not known');
  expect({ forwarded: await fact('Requests forwarded'), logins: await fact('Logins answered by the sidecar') }).toEqual(
    { forwarded: '0', logins: '0' },
  );

  await sidecar.call('/token', { method: 'POST' });
  await sidecar.call('/search');
  simulator.tokens.revoke();
  await sidecar.call('/search');
  await page.reload();
  expect({ forwarded: await fact('Requests forwarded'), logins: await fact('Logins answered by the sidecar') }).toEqual(
    { forwarded: '2', logins: '1' },
  );
  expect(await fact('Requests saved by a retry')).toMatch(/^1 /);
  expect(await fact('API')).toMatch(/^Working/);
  expect(await fact('Pacing')).toBe('At most 100 in 60s, 0 waiting for a turn');
  expect(await fact('Connections')).toMatch(/^[12] open of 256, 0 waiting/);
  expect(await tiles()).toEqual(['App: OK', 'Sidecar: OK', 'Credentials: OK', 'Redis: Not used', 'Vendor: OK']);
});

test('a failing API comes first, with since when and what to do, and lesser trouble below it', async () => {
  const { text, fact, tiles, blamed } = await visit(await failingApi());
  expect(await tiles()).toContain('Sidecar: Not the cause');
  expect({ headline: await text('h1'), blamed: await blamed() }).toEqual({
    headline: 'Degraded: requests are failing',
    blamed: ['App: Take a look', 'Vendor: Trouble'],
  });
  expect(await text('.summary')).toMatch(
    /^The API has been failing most requests since [\d: -]+ UTC \(.* ago\): [^.]*tell Legal Intelligence, and name its ErrorId [\da-f-]{36}\.$/,
  );
  expect(await text('header')).toContain('Cause: The API answers 503.');
  expect(await text('main [role=alert]')).toMatch(/^An app has been asking for a subsite/);
  expect(await fact('API')).toMatch(/^Failing\. It has served no request yet/);
});

test('a failing renewal shows its cause and what to do', async () => {
  const { text, blamed } = await visit(await failingToRenew());
  expect({ headline: await text('h1'), blamed: await blamed() }).toEqual({
    headline: 'Down',
    blamed: ['Vendor: Trouble'],
  });
  expect(await text('header')).toMatch(/token endpoint.*the fault is the vendor's.*answered 503.*ErrorId/s);
  expect(await text('table:last-of-type tbody')).toMatch(/unauthorized\s+failed/);
});

test('rejected credentials show the settings to check', async () => {
  const { text, blamed } = await visit(await rejected());
  expect({ headline: await text('h1'), blamed: await blamed() }).toEqual({
    headline: 'Down',
    blamed: ['Credentials: Trouble'],
  });
  expect(await text('header')).toMatch(/LI_CLIENT_SECRET.*invalid_client/s);
});

test.each([
  ['overloaded', {}, { requestsInFlight: 0 }, 'overloaded'],
  ['queue has been full', { LI_RATE_LIMIT: '1/min', LI_QUEUE_TIMEOUT: '1s' }, {}, 'rate_limited'],
])('the sidecar takes the blame with the words "%s"', async (words, env, limits, code) => {
  const sidecar = await runSidecar(await runSimulator(), env, { limits });
  await times(2, () => sidecar.call('/search'));
  const { text, blamed } = await visit(sidecar);
  expect({ headline: await text('h1'), blamed: await blamed() }).toEqual({
    headline: 'Degraded: requests are failing',
    blamed: ['Sidecar: Trouble'],
  });
  expect(await text('.summary')).toContain(words);
  expect(await text('tbody')).toContain(code);
});

test('a Redis that is away shows as degraded', async () => {
  const sidecar = await runSidecar(await runSimulator(), { LI_REDIS_URL: `redis://127.0.0.1:${await freePort()}` });
  await sidecar.logged('Redis is unavailable');
  const { text, blamed } = await visit(sidecar);
  expect({ headline: await text('h1'), blamed: await blamed() }).toEqual({
    headline: 'Degraded, but requests are served',
    blamed: ['Redis: Trouble'],
  });
  expect(await text('header')).toMatch(/without Redis since.*LI_REDIS_URL.*ECONNREFUSED/s);
});

test.each([
  ['is full', 'CONFIG SET maxmemory 1', 'CONFIG SET maxmemory 0', /Redis is full.*OOM/s],
  ['takes a right away', 'ACL SETUSER default -eval', 'ACL SETUSER default +eval', /\+eval.*NOPERM/s],
])('a Redis that %s shows that, and then its recovery', async (_name, harm, cure, words) => {
  const redis = await runRedis();
  const sidecar = await runSidecar(await runSimulator(), { LI_REDIS_URL: redis.url });
  const { page, text, fact, blamed } = await visit(sidecar);
  expect(await fact('Redis')).toMatch(/^Working/);

  redis.cli(...harm.split(' '));
  await until(async () => (await sidecar.metric('redis_up')) === 0);
  await page.reload();
  expect({ blamed: await blamed(), redis: await fact('Redis') }).toEqual({
    blamed: ['Redis: Trouble'],
    redis: expect.stringMatching(/^Not working/),
  });
  expect(await text('header')).toMatch(words);

  redis.cli(...cure.split(' '));
  await until(() => sidecar.metric('redis_up'));
  await page.reload();
  expect({ headline: await text('h1'), blamed: await blamed() }).toEqual({ headline: 'Healthy', blamed: [] });
});

test('an open page follows the sidecar from its first token call on, without scripts', async () => {
  const held = [];
  const api = await scriptedApi(undefined, { onToken: (res) => held.push(res) });
  const { page, text } = await visit(await runSidecar(api, {}, { ready: false }), { javaScriptEnabled: false });
  expect(await text('main')).toContain('The first one is under way.');
  api.grant(held[0]);
  await page.getByRole('heading', { name: 'Healthy' }).waitFor();
  expect(await text('tbody')).toContain('success');
});

test("it shows no token, secret or whole client id, and the vendor's markup only as text", async () => {
  const api = await scriptedApi((_req, res) => sendJson(res, 401, {}));
  const sidecar = await runSidecar(api);
  api.onToken = (res) => sendJson(res, 500, { Message: '<h1>token-1 simulator-secret app@example.com</h1>' });
  await sidecar.call('/search?q=confidential');
  const { page, text } = await visit(sidecar);
  expect(await text('[role=alert]')).toContain('<h1>');
  expect(await page.locator('h1').count()).toBe(1);
  expect(await page.content()).not.toMatch(/token-1|simulator-secret|app@example|confidential/);
});

test.each(['light', 'dark'])('in a %s theme all text has a contrast of at least 4.5', async (colorScheme) => {
  for (const sidecar of [
    await runSidecar(await runSimulator()),
    await failingToRenew(),
    await failingApi(),
    await rejected(),
  ]) {
    const { page } = await visit(sidecar, { colorScheme });
    const pairs = await page.locator('h1, h2, h3, p, th, td, b, li, dt, dd, footer').evaluateAll((elements) => {
      const behind = (element) => {
        const colour = getComputedStyle(element).backgroundColor;
        return colour === 'rgba(0, 0, 0, 0)' ? behind(element.parentElement) : colour;
      };
      return elements.map((element) => [getComputedStyle(element).color, behind(element)]);
    });
    expect(pairs.length).toBeGreaterThan(10);
    for (const [ink, paper] of pairs.map((pair) => pair.map((colour) => luminance(colour) + 0.05))) {
      expect(Math.max(ink / paper, paper / ink)).toBeGreaterThanOrEqual(4.5);
    }
  }
});

test('it fits a narrow window', async () => {
  for (const sidecar of [await failingToRenew(), await failingApi()]) {
    const { page } = await visit(sidecar, { viewport: { width: 360, height: 640 } });
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  }
});

describe('recent failures', () => {
  async function withFailure() {
    const ErrorId = 'f47ac10b-58cc-4372-a567-0e02b2c3d479';
    const api = await scriptedApi((_req, res) => sendJson(res, 500, { Message: 'MARK', ErrorId }));
    const sidecar = await runSidecar(api, {
      LI_SUBSITE: 'A-SUBSITE-CODE-THAT-IS-MUCH-LONGER-THAN-ANY-THAT-WE-HAVE-SEEN',
    });
    await sidecar.call('/search?q=MARK', { headers: { 'X-Request-Id': 'req-4711-abc' } });
    await sidecar.inFlightIs(0);
    return { sidecar, ErrorId };
  }

  test("have a row with the app's id and the vendor's, under a headline that is not green", async () => {
    const { sidecar, ErrorId } = await withFailure();
    const { page, text, fact } = await visit(sidecar);
    expect((await text('.failures tbody tr')).replace(/\s+/g, ' ')).toMatch(
      new RegExp(`^[\\d:]{8} GET /search 500 1 X-Request-Id req-4711-abc ErrorId ${ErrorId}$`),
    );
    expect({
      headline: await text('h1'),
      tone: await page.locator('header').getAttribute('class'),
      counts: await fact('Requests received'),
    }).toEqual({ headline: 'The last request failed', tone: 'notice', counts: '1: 0 succeeded, 1 failed' });
    expect(await page.content()).not.toContain('MARK');
  });

  test.each([320, 700])('stay inside their card at %d px, as does a long subsite code', async (width) => {
    const { page } = await visit((await withFailure()).sidecar, { viewport: { width, height: 640 } });
    const overflowing = await page.evaluate(() => {
      const { right } = document.querySelector('section').getBoundingClientRect();
      const all = [...document.querySelectorAll('section *')];
      return all.filter((each) => each.getBoundingClientRect().right > right).map(({ tagName }) => tagName);
    });
    expect(overflowing).toEqual([]);
  });
});

test('it tells when it was drawn, and its refresh can be paused and resumed', async () => {
  const { page, text } = await visit(await runSidecar(await runSimulator()));
  const refreshes = () => page.locator('meta[http-equiv="refresh"]').count();
  expect(await text('.drawn')).toMatch(/^As of \d{4}-\d\d-\d\d \d\d:\d\d:\d\d UTC/);
  await page.click('text=Pause updates');
  await page.waitForSelector('text=Updates are paused');
  expect(await refreshes()).toBe(0);
  await page.click('text=Resume');
  await page.waitForSelector('text=Pause updates');
  expect(await refreshes()).toBe(1);
});

test.each([
  ['a failing API', failingApi, 'The API answers 503.'],
  ['rejected credentials', rejected, 'The vendor rejected the credentials with 400'],
])('the cause of %s is printed once', async (_what, start, cause) => {
  const sidecar = await start();
  await sidecar.call('/search');
  const { text } = await visit(sidecar);
  expect((await text('body')).split(cause)).toHaveLength(2);
});

test('of two accounts, the one without a token stands out, and each shows its port', async () => {
  const accounts = [
    { name: 'good', listen: '127.0.0.1:0' },
    { name: 'bad', listen: '127.0.0.1:0', clientId: 'app@example.com', clientSecret: 'wrong' },
  ];
  const env = { LI_CONFIG: tempFile('li.json', JSON.stringify({ accounts })) };
  const sidecar = await runSidecar(await runSimulator(), env, { ready: false });
  await Promise.all([sidecar.logged('credentials rejected'), sidecar.logged('token fetched')]);
  const { page } = await visit(sidecar);
  const cards = await page
    .locator('section')
    .evaluateAll((all) =>
      all.map((card) => ({ edge: getComputedStyle(card).borderLeftWidth, text: card.textContent })),
    );
  expect(cards).toEqual([
    { edge: '1px', text: expect.stringContaining(`Apps call ${sidecar.urls[0]}`) },
    { edge: '6px', text: expect.stringContaining(`Apps call ${sidecar.urls[1]}`) },
  ]);
});

test.each([
  ['1000/150m', /^At most 1,000 in 2h30m/],
  ['auto', /^Auto: 60 background calls a minute/],
])('the limit %s and a lifetime of 150 s are shown as they are', async (LI_RATE_LIMIT, shown) => {
  const { text, fact } = await visit(await runSidecar(await runSimulator({ tokenLifetime: 150 }), { LI_RATE_LIMIT }));
  expect(await fact('Pacing')).toMatch(shown);
  expect(await text('section')).toMatch(/2m\d+s left on the token[\s\S]*A token for 2m30s/);
});
