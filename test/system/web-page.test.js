// Pages on other origins call the sidecar from Chromium. No request is intercepted, as that would skip the preflights.
import http from 'node:http';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { afterwards } from '../support/cleanup.js';
import { tempFile } from '../support/files.js';
import { connect, serve } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { proxyTo, runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { example } from './support/examples.js';
import { output, readSource } from './support/programs.js';

const BLOCKED = { error: 'Failed to fetch' };
const ALLOWED = { LI_ALLOWED_HOSTS: 'app.example' };

let browser;
beforeAll(async () => {
  const executablePath = (await output('sh', ['-c', 'command -v chromium'])).trim();
  // The made-up sites lead to the test's own server, and no other name resolves.
  const rules = 'MAP *.example 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1';
  const args = ['--disable-gpu', '--disable-quic', `--host-resolver-rules=${rules}`];
  browser = await chromium.launch({ executablePath, args });
});
afterAll(() => browser?.close());

/** An empty page on `host`, or in a local file. */
async function pageOn(host) {
  const { port } = await serve(http.createServer((_req, res) => res.setHeader('Content-Type', 'text/html').end('<p>')));
  const page = await browser.newPage();
  afterwards(() => page.close());
  await page.goto(host === 'a file' ? pathToFileURL(tempFile('page.html', '<p>')).href : `http://${host}:${port}`);
  return page;
}

async function runSample(page, { url }, secret = 'unused') {
  await page.addScriptTag({ content: readSource('node_modules/jquery/dist/jquery.js') });
  const sample = example('web-page.js', url).replaceAll('unused', secret);
  const onFailure = '(xhr) => "status " + xhr.status + " " + xhr.responseJSON?.error';
  return page.evaluate(`(async () => { ${sample}; return document.body.textContent; })().catch(${onFailure})`);
}

/** All that the page's script can learn of a response. */
const fetchIn = (page, url, options) =>
  page.evaluate(
    ([url, options]) =>
      fetch(url, options).then(
        async (response) => ({
          status: response.status,
          ...Object.fromEntries(response.headers),
          text: await response.text(),
        }),
        (error) => ({ error: error.message }),
      ),
    [url, options],
  );

const openToAll = (_req, res) =>
  res.writeHead(200, { 'Access-Control-Allow-Origin': '*', 'Access-Control-Allow-Headers': '*' }).end('ok');

describe.each([
  ['without a key', ALLOWED],
  ['with a key', { ...ALLOWED, LI_ACCESS_KEY: 'unused' }],
])("%s, a login like the vendor's sample", (_setup, env) => {
  test.each(['localhost', 'app.example'])('works from %s, and so does the search after it', async (host) => {
    const simulator = await runSimulator();
    expect(await runSample(await pageOn(host), await runSidecar(simulator, env))).toBe('6 documents');
    expect(simulator.counts).toMatchObject({ tokenCalls: 1, apiCalls: 1 });
  });

  test.each(['other.example', 'a file'])('is blocked from %s', async (host) => {
    const { api, sidecar } = await proxyTo(openToAll, env);
    expect(await runSample(await pageOn(host), sidecar)).toBe('status 0 undefined');
    expect(await sidecar.metric('requests_total', { method: 'OPTIONS', code: 403 })).toBe(1);
    expect(api.requests).toEqual([]);
  });
});

test('a foreign page gets nothing from a request that needs no preflight, though the API allows all', async () => {
  const { api, sidecar } = await proxyTo(openToAll, ALLOWED);
  const page = await pageOn('other.example');
  expect(await fetchIn(page, `${api.url}/direct`)).toMatchObject({ text: 'ok' });
  expect(await fetchIn(page, `${sidecar.url}/search`)).toEqual(BLOCKED);
  await fetchIn(page, `${sidecar.url}/search`, { mode: 'no-cors' });
  expect(await sidecar.metric('requests_total', { code: 403 })).toBe(2);
  expect(api.requests.map(({ url }) => url)).toEqual(['/direct']);
});

/** The ways in which a page can make the browser send a request. */
const WAYS = {
  fetch: (url) => fetch(url, { credentials: 'include' }).catch(() => {}),
  'fetch without a Referer': (url) =>
    fetch(url, { mode: 'no-cors', credentials: 'include', referrerPolicy: 'no-referrer' }).then(() => {}),
  image: (src) => new Promise((onerror) => Object.assign(new Image(), { src, onerror })).then(() => {}),
  beacon: (url) => navigator.sendBeacon(url, 'a'),
  ping: (ping) => document.body.appendChild(Object.assign(document.createElement('a'), { href: '#', ping })).click(),
  form: (action) =>
    document.body.appendChild(Object.assign(document.createElement('form'), { action, method: 'post' })).submit(),
  link: (url) => location.assign(url),
};
/** What says which answer is wanted, what frames the request, and what the sidecar sets. */
const MAY_PASS =
  /^(accept(-encoding|-language)?|cache-control|content-.*|connection|host|authorization|x-subsitecode)$/;

test.each(['localhost', 'app.example'])('what the browser adds to a request to %s stays here', async (host) => {
  const { api, sidecar } = await proxyTo((_req, res) => res.writeHead(204).end(), ALLOWED);
  const url = `http://${host}:${new URL(sidecar.url).port}`;
  const page = await pageOn(host);
  await page.context().addCookies([{ name: 'session', value: 'private', url }]);
  for (const [index, send] of Object.values(WAYS).entries()) {
    await page.evaluate(send, `${url}/${index}`);
    await until(() => api.requests.length > index);
  }
  // An address that is typed in, with a login. A 204 leaves the page as it is.
  await expect(page.goto(url.replace('//', '//me:private@'))).rejects.toThrow(/ERR_ABORTED/);
  expect(api.requests).toHaveLength(Object.keys(WAYS).length + 1);
  for (const { headers } of api.requests) {
    const others = Object.entries(headers).filter(([name]) => !MAY_PASS.test(name));
    expect(others).toEqual([['user-agent', expect.stringMatching(/^li-token-proxy\//)]]);
    expect(headers.authorization).toMatch(/^Bearer /);
  }
});

test.each(['localhost', 'app.example'])("a foreign page's image, form and link to %s get 403", async (host) => {
  const { api, sidecar } = await proxyTo(openToAll, ALLOWED);
  for (const [index, way] of ['image', 'form', 'link'].entries()) {
    await (await pageOn('other.example')).evaluate(WAYS[way], `http://${host}:${new URL(sidecar.url).port}/search`);
    await until(async () => (await sidecar.metric('requests_total', { route: '/search', code: 403 })) > index);
  }
  expect(api.requests.filter(({ url }) => url === '/search')).toEqual([]);
});

test('a page reads a response that the browser has cached from a visit without an Origin', async () => {
  const cached = (_req, res) => res.writeHead(200, { 'Cache-Control': 'max-age=60' }).end('ok');
  const { sidecar } = await proxyTo(cached, ALLOWED);
  const url = `http://app.example:${new URL(sidecar.url).port}/search`;
  const page = await pageOn('app.example');
  await page.evaluate(WAYS['fetch without a Referer'], url);
  expect(await fetchIn(page, url)).toMatchObject({ text: 'ok' });
});

test('a page reads why its key was refused', async () => {
  const { sidecar } = await proxyTo(openToAll, { LI_ACCESS_KEY: 'key' });
  expect(await runSample(await pageOn('localhost'), sidecar, 'wrong')).toBe('status 401 invalid_client');
});

test('a page reads Retry-After and Proxy-Status from an overloaded sidecar', async () => {
  const { api, sidecar } = await proxyTo(() => {}, {}, { limits: { requestsInFlight: 1 } });
  connect(sidecar.url, 'GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await until(() => api.requests.length === 1);
  const response = await fetchIn(await pageOn('localhost'), sidecar.url, { headers: { 'X-SubSiteCode': 'LI' } });
  expect(response).toMatchObject({
    status: 503,
    'retry-after': '1',
    'proxy-status': expect.stringMatching(/overloaded/),
  });
});

test("a page's own OPTIONS reaches the API, and its preflight does not", async () => {
  const { api, sidecar } = await proxyTo();
  expect(await fetchIn(await pageOn('localhost'), sidecar.url, { method: 'OPTIONS' })).toMatchObject({ text: 'ok' });
  expect(api.requests.map(({ method }) => method)).toEqual(['OPTIONS']);
});

test('a call with cookies is blocked, also when the API would allow it', async () => {
  const { sidecar } = await proxyTo((_req, res) => res.setHeader('Access-Control-Allow-Credentials', 'true').end());
  expect(await fetchIn(await pageOn('localhost'), sidecar.url, { credentials: 'include' })).toEqual(BLOCKED);
});

test("a page still reads the API's headers after a 304 has refreshed the browser's cache", async () => {
  const { api, sidecar } = await proxyTo((req, res) => {
    if (req.headers['if-none-match']) res.writeHead(304, { ETag: '"1"' }).end();
    else res.writeHead(200, { ETag: '"1"', 'Cache-Control': 'no-cache', 'X-Pages': '3' }).end('ok');
  });
  const page = await pageOn('localhost');
  await fetchIn(page, sidecar.url);
  expect(await fetchIn(page, sidecar.url)).toMatchObject({ status: 200, 'x-pages': '3', text: 'ok' });
  expect(api.requests.map(({ headers }) => headers['if-none-match'])).toEqual([undefined, '"1"']);
});

test("the simulator's XML parses, and says what its JSON says", async () => {
  const url = `${(await runSidecar(await runSimulator())).url}/search?q=testament`;
  const page = await pageOn('localhost');
  const { Count, Documents } = JSON.parse((await fetchIn(page, url)).text);
  const { text } = await fetchIn(page, url, { headers: { Accept: 'application/xml' } });
  const read = (selector) =>
    page.evaluate(
      ([xml, selector]) =>
        [...new DOMParser().parseFromString(xml, 'text/xml').querySelectorAll(selector)].map((at) => at.textContent),
      [text, selector],
    );
  expect({ inJson: Count, parserErrors: await read('parsererror'), inXml: await read('SearchResult > Count') }).toEqual(
    { inJson: 3, parserErrors: [], inXml: ['3'] },
  );
  expect(await read('Documents > Document > Summary')).toEqual(Documents.map(({ Summary }) => Summary));
  expect(await read('LawArea > Item')).toEqual(Documents.flatMap(({ LawArea }) => LawArea));
});
