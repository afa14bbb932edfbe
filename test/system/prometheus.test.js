import { parse } from 'yaml';
import { call, freePort } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { sleep, times, until } from '../support/wait.js';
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

test("promtool accepts Prometheus's configuration and rules", async () => {
  const said = await output('promtool', ['check', 'config', 'config/prometheus/prometheus.yml']);
  expect(said).toContain(`${rules.length} rules found`);
});

test('the rules pass their promtool cases', async () => {
  expect(await output('promtool', ['test', 'rules', 'config/prometheus/rules.test.yaml'])).toContain('SUCCESS');
});

test.each(rules)('$alert has a runbook entry and a promtool case', ({ alert, annotations }) => {
  expect(annotations.runbook).toBe(`docs/alerts.md#${alert.toLowerCase()}`);
  expect(readSource('docs/alerts.md')).toContain(`\n### ${alert}\n`);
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
  const prometheus = await startPrometheus({ one: sidecar.adminUrl });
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

  const choices = variables.map(({ query }) => {
    const [, selector, label] = /^label_values\((.*), (\w+)\)$/.exec(fill(query));
    return prometheus.labelValues(label, selector);
  });
  expect(await Promise.all(choices)).toEqual([['one'], ['default']]);
}, 60_000);

test('each real fault sets off its own alerts and no others', async () => {
  const sidecars = {
    healthy: await startWith({}),
    rejected: await startWith({ LI_CLIENT_SECRET: 'wrong' }),
    renewal: await startWith({ LI_REFRESH_AT: '0.1' }, { tokenLifetime: 100 }),
    redis: await startWith({ LI_REDIS_URL: `redis://${await closedPort()}` }),
    paced: await startWith({ LI_RATE_LIMIT: '1/6s', LI_QUEUE_TIMEOUT: '7s' }),
    throttled: await startWith({}, { apiStatus: 429 }),
  };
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
    'throttled LiProxyThrottledByApi',
  ];
  const raised = async () =>
    (await prometheus.alerts()).map(({ labels }) => `${labels.namespace} ${labels.alertname}`).sort();
  await expectSoon(raised, wanted, () => Promise.all(Object.values(sidecars).map(({ search }) => times(3, search))));
  for (const { annotations } of await prometheus.alerts()) {
    expect(annotations.description).not.toMatch(/error expanding|no value|\{\{| [,.]| {2}/);
  }
}, 90_000);

test('a Prometheus without a sidecar to scrape says so', async () => {
  const prometheus = await startPrometheus({});
  const { labels } = await until(async () => (await prometheus.alerts())[0]);
  expect(labels.alertname).toBe('LiProxyNotScraped');
});
