import { parse } from 'yaml';
import { tempFile } from '../support/files.js';
import { call, freePort } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { runSimulator, scriptedApi, sendJson } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';
import { crawl } from './support/crawl.js';
import { output, readSource } from './support/programs.js';
import { startPrometheus } from './support/prometheus.js';

const rules = parse(readSource('config/prometheus/rules.yaml')).groups.flatMap((group) => group.rules);
const dashboard = JSON.parse(readSource('config/grafana/dashboard.json'));
const closedPort = async () => `127.0.0.1:${await freePort()}`;

/** A sidecar with a simulator of its own. */
async function startWith(env, behaviour) {
  const simulator = await runSimulator(behaviour);
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, ...env });
  return Object.assign(sidecar, { simulator, search: () => call(`${sidecar.url}/search`) });
}

/** With every feature on, so that every metric exists. */
const startWithEverything = async () =>
  startWith({ LI_REDIS_URL: `redis://${await closedPort()}`, LI_RATE_LIMIT: '1000/s' });

/** Makes traffic until `look` gives what is wanted. On a time-out, the difference shows. */
async function expectSoon(look, wanted, traffic) {
  let seen;
  const isThere = async () => {
    await Promise.all([traffic(), sleep(200)]);
    seen = await look();
    return JSON.stringify(seen) === JSON.stringify(wanted);
  };
  await until(isThere, 40_000).catch((error) => {
    if (!error.message.startsWith('Still not true')) throw error;
  });
  expect(seen).toEqual(wanted);
}

/** `wanted` has a namespace and an alert's name in each line. Every alert must also be able to fill in its text. */
async function expectAlerts(prometheus, wanted, traffic) {
  const raised = async () =>
    (await prometheus.alerts()).map(({ labels }) => `${labels.namespace} ${labels.alertname}`).sort();
  await expectSoon(raised, wanted, traffic);
  for (const { annotations } of await prometheus.alerts()) {
    expect(annotations.description).not.toMatch(/error expanding|no value|\{\{| [,.]| {2}/);
  }
}

test("promtool accepts Prometheus's configuration and rules", async () => {
  const said = await output('promtool', ['check', 'config', 'config/prometheus/prometheus.yml']);
  expect(said).toContain(`${rules.length} rules found`);
});

test('the rules pass their promtool cases', async () => {
  expect(await output('promtool', ['test', 'rules', 'config/prometheus/rules.test.yaml'])).toContain('SUCCESS');
});

test('a new alert goes last, since a Kustomize patch names a rule by its place', () => {
  const released = `CredentialsRejected RenewalFailing NoToken ApiFailing ApiSlow RetriesHideTrouble HighErrorRate
    SidecarDown NotScraped RedisDown FileUnusable Overloaded ConnectionsBusy AppRefused QueueSlow OverBudget
    ThrottledByApi RouteFailing`.split(/\s+/);
  expect(rules.slice(0, released.length).map(({ alert }) => alert)).toEqual(released.map((name) => `LiProxy${name}`));
});

test.each(rules)('$alert has a runbook entry and a promtool case', ({ alert, annotations }) => {
  expect(annotations.runbook).toBe(`docs/troubleshooting.md#${alert.toLowerCase()}`);
  expect(readSource('docs/troubleshooting.md')).toContain(`\n### ${alert}\n`);
  expect(readSource('config/prometheus/rules.test.yaml')).toContain(`alertname="${alert}"`);
});

test("the metrics pass promtool's lint", async () => {
  const sidecar = await startWithEverything();
  await sidecar.search();
  const { text } = await call(`${sidecar.adminUrl}/metrics`);
  expect(text).toContain('li_proxy_queue_wait_seconds_bucket');
  await expect(output('promtool', ['check', 'metrics'], { input: text })).resolves.toBe('');
});

test('every query of the dashboard finds data in a running sidecar', async () => {
  const sidecar = await startWithEverything();
  const withAuto = await startWith({ LI_RATE_LIMIT: 'auto' });
  const prometheus = await startPrometheus({ one: sidecar.adminUrl, two: withAuto.adminUrl });
  const variables = dashboard.templating.list.filter(({ type }) => type === 'query');
  const values = { __rate_interval: '1m', ...Object.fromEntries(variables.map((each) => [each.name, each.allValue])) };
  const fill = (query) => query.replace(/\$(\w+)/g, (unknown, name) => values[name] ?? unknown);
  const queries = dashboard.panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => fill(expr)));
  expect(queries.length).toBeGreaterThan(15);

  const withoutData = async () => {
    const results = await Promise.all(queries.map(prometheus.query));
    return queries.filter((_query, index) => !results[index].some(({ value }) => Number.isFinite(Number(value[1]))));
  };
  const refused = () => call(`${sidecar.url}/search`, { headers: { 'X-SubSiteCode': 'unknown' } });
  await expectSoon(withoutData, [], () => Promise.all([sidecar.search(), refused()]));

  const choices = variables.map(async ({ name, query }) => {
    const [, selector, label] = /^label_values\((.*), (\w+)\)$/.exec(fill(query));
    return [name, await prometheus.labelValues(label, selector)];
  });
  expect(Object.fromEntries(await Promise.all(choices))).toEqual({ namespace: ['one', 'two'], account: ['default'] });
}, 60_000);

test('the time that the API takes has a gap while it has served nothing', async () => {
  const { targets } = dashboard.panels.find(({ title }) => title === 'Time that the API takes to answer');
  const expr = targets[0].expr.replace(/\$\w+/g, '.*');
  const input_series = [
    { series: 'li_proxy_api_response_seconds{account="a", pod="one"}', values: '0.25 0' },
    { series: 'li_proxy_api_response_seconds{account="a", pod="two"}', values: '0 0' },
  ];
  const promql_expr_test = [
    { expr, eval_time: '0m', exp_samples: [{ labels: '{account="a"}', value: 0.25 }] },
    { expr, eval_time: '1m', exp_samples: [] },
  ];
  const file = tempFile('test.yaml', JSON.stringify({ tests: [{ interval: '1m', input_series, promql_expr_test }] }));
  expect(await output('promtool', ['test', 'rules', file])).toContain('SUCCESS');
});

test("each of the dashboard's variables has a value when it is provisioned", () => {
  const values = Object.fromEntries(dashboard.templating.list.map(({ name, current }) => [name, current?.value]));
  expect(values).toEqual({ datasource: 'default', namespace: '$__all', account: '$__all' });
});

test("the quota's panels tell workloads apart, and a job that only waits in the queue raises no alert", async () => {
  const [simulator, redis] = [await runSimulator({ endless: true }), await runRedis()];
  const shared = { LI_UPSTREAM_URL: simulator.url, LI_REDIS_URL: redis.url, LI_RATE_LIMIT: '10/2s' };
  const [web, idle] = [await spawnSidecar(shared), await spawnSidecar(shared)];
  const job = await spawnSidecar({ ...shared, LI_PRIORITY: 'background' });
  const prometheus = await startPrometheus({
    'law/my-web-app-7d4b9c8f5d-x2kqz': web.adminUrl,
    'law/my-web-app-7d4b9c8f5d-b9tvw': idle.adminUrl,
    'law/night-crawl-29876540-m4n7p': job.adminUrl,
  });
  // Each of its requests waits for over 5 s.
  crawl(job, 32);
  const values = { namespace: '.*', account: '.*', __rate_interval: '5s' };
  const read = async (title, label, target = 0) => {
    const { expr } = dashboard.panels.find((panel) => panel.title === title).targets[target];
    const results = await prometheus.query(expr.replace(/\$(\w+)/g, (unknown, name) => values[name] ?? unknown));
    return Object.fromEntries(results.map(({ metric, value }) => [metric[label], Number(value[1])]));
  };
  const look = async () => {
    const byWorkload = await read('Calls a minute by workload', 'workload');
    const byPriority = await read('Calls a minute by priority', 'priority');
    return {
      workloads: Object.keys(byWorkload).sort(),
      isJobLargest: byWorkload['night-crawl'] > byWorkload['my-web-app'] && byWorkload['my-web-app'] > 0,
      isJobBackground: byPriority.background === byWorkload['night-crawl'],
      isNearlyUsed: (await read('Use of the rate limit', 'period'))['2s'] >= 8,
      limit: await read('Use of the rate limit', 'period', 1),
      isOneCallEach: Math.abs((await read('Calls for each request', 'account')).default - 1) < 0.1,
      isWaitShort: Object.values(await read('Wait of normal requests', 'le', 1))[0] < 1,
      hasJobWaited: (await job.metric('li_proxy_request_duration_seconds_sum')) > 200,
    };
  };
  const wanted = {
    ...{ workloads: ['my-web-app', 'night-crawl'], isJobLargest: true, isJobBackground: true, isNearlyUsed: true },
    ...{ limit: { '2s': 10 }, isOneCallEach: true, isWaitShort: true, hasJobWaited: true },
  };
  await expectSoon(look, wanted, () => call(`${web.url}/search`).then(() => sleep(1000)));
  expect(await prometheus.alerts()).toEqual([]);
}, 60_000);

test('each real fault sets off its own alerts and no others', async () => {
  const sidecars = {
    healthy: await startWith({}),
    rejected: await startWith({ LI_CLIENT_SECRET: 'wrong' }),
    renewal: await startWith({ LI_REFRESH_AT: '0.1' }, { tokenLifetime: 100 }),
    redis: await startWith({ LI_REDIS_URL: `redis://${await closedPort()}` }),
    paced: await startWith({ LI_RATE_LIMIT: '1/6s', LI_QUEUE_TIMEOUT: '7s' }),
    slow: await startWith({}, { apiDelay: 3.1 }),
    throttled: await startWith({}, { apiStatus: 429 }),
    surprised: await startWith({}, { quirk: 'needs-version' }),
  };
  await times(10, (index) => call(`${sidecars.surprised.url}/search?q=${index}`));
  sidecars.surprised.search = () => {};
  await sidecars.renewal.ready();
  sidecars.renewal.simulator.behaviour.tokenStatus = 503;
  const prometheus = await startPrometheus({
    ...Object.fromEntries(Object.entries(sidecars).map(([name, { adminUrl }]) => [name, adminUrl])),
    gone: `http://${await closedPort()}`,
  });

  const wanted = [
    'gone LiProxySidecarDown',
    'paced LiProxyOverBudget',
    'paced LiProxyQueueSlow',
    'redis LiProxyRedisDown',
    'rejected LiProxyCredentialsRejected',
    'rejected LiProxyHighErrorRate',
    'rejected LiProxyNoToken',
    'renewal LiProxyRenewalFailing',
    'slow LiProxyApiSlow',
    'surprised LiProxyRouteFailing',
    'throttled LiProxyApiFailing',
    'throttled LiProxyThrottledByApi',
  ];
  await expectAlerts(prometheus, wanted, () =>
    Promise.all(Object.values(sidecars).map(({ search }) => times(3, search))),
  );
}, 90_000);

test('the faults of the API, of an app and of a busy sidecar set off their own alerts, and their own tile', async () => {
  const seen = new Set();
  const flaky = await scriptedApi(({ url }, res) => {
    const isFirstTry = url !== '/search' && !seen.has(url);
    seen.add(url);
    sendJson(res, isFirstTry ? 503 : 200, {});
  });
  // A response that keeps coming holds its connection without ever being silent.
  const endless = await scriptedApi((_req, res) => {
    const timer = setInterval(() => res.write('.'), 100);
    res.on('close', () => clearInterval(timer));
  });
  const sidecars = {
    healthy: await startWith({}),
    outage: await startWith({ LI_RETRY_TIMEOUT: '0' }, { apiStatus: 503 }),
    flaky: await startWith({ LI_UPSTREAM_URL: flaky.url }),
    busy: await startWith({ LI_UPSTREAM_URL: endless.url, LI_MAX_CONNECTIONS: '2', LI_UPSTREAM_TIMEOUT: '2s' }),
    app: await startWith({}),
    rejected: await startWith({ LI_CLIENT_SECRET: 'wrong' }),
    tokenless: await startWith({ LI_REDIS_URL: `redis://${await closedPort()}` }, { tokenStatus: 503 }),
  };
  const prometheus = await startPrometheus(
    Object.fromEntries(Object.entries(sidecars).map(([name, { adminUrl }]) => [name, adminUrl])),
  );
  const traffic = async () => {
    sidecars.busy.search().catch(() => {});
    await Promise.all([sidecars.healthy.search(), sidecars.outage.search(), times(4, sidecars.flaky.search)]);
    await call(`${sidecars.flaky.url}/documents/${seen.size}`);
    await call(`${sidecars.app.url}/search`, { headers: { 'X-SubSiteCode': 'unknown' } });
  };

  const wanted = [
    'app LiProxyAppRefused',
    'busy LiProxyConnectionsBusy',
    'busy LiProxyHighErrorRate',
    'busy LiProxyOverloaded',
    'flaky LiProxyRetriesHideTrouble',
    'outage LiProxyApiFailing',
    'outage LiProxyHighErrorRate',
    'rejected LiProxyCredentialsRejected',
    'rejected LiProxyNoToken',
    'tokenless LiProxyNoToken',
    'tokenless LiProxyRedisDown',
  ];
  await expectAlerts(prometheus, wanted, traffic);

  const tiles = dashboard.panels.filter(({ fieldConfig }) => fieldConfig?.defaults.mappings);
  const readTile = async (namespace, { title, targets, fieldConfig: { defaults } }) => {
    const values = { namespace, account: '.*', __rate_interval: '1m' };
    const results = await prometheus.query(targets[0].expr.replace(/\$(\w+)/g, (_all, name) => values[name]));
    const words = results.map(({ value }) => defaults.mappings[0].options[value[1]]);
    return words.filter(({ color }) => color !== 'green').map(({ text }) => `${namespace} ${title}: ${text}`);
  };
  const shown = await Promise.all(Object.keys(sidecars).flatMap((name) => tiles.map((tile) => readTile(name, tile))));
  expect(shown.flat()).toEqual([
    'outage Vendor: API fails',
    'busy Sidecar: Turning requests away',
    'app App: Requests refused',
    'app Vendor: Not known',
    'rejected Credentials: Rejected',
    'rejected Vendor: Not known',
    'tokenless Redis: Not working',
    'tokenless Vendor: Token calls fail',
  ]);
}, 90_000);

test('a Prometheus without a sidecar to scrape says so', async () => {
  const prometheus = await startPrometheus({});
  const { labels } = await until(async () => (await prometheus.alerts())[0]);
  expect(labels.alertname).toBe('LiProxyNotScraped');
});
