import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { ROOT, secretVolume, tempFile, tempFolder } from '../support/files.js';
import { call, freePort, readMetric } from '../support/http.js';
import { launch } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { IMAGE, podNetwork, runAsProcess } from './support/as-process.js';
import { output, readSource } from './support/programs.js';

/** The stack as compose itself validates and merges it. */
async function resolve(...overrides) {
  const files = ['docker-compose.yml', ...overrides].flatMap((file) => ['--file', file]);
  return parse(await output('docker-compose', ['--profile', 'fleet', ...files, 'config']));
}

let services;
beforeAll(async () => {
  ({ services } = await resolve());
});

const mountsOf = ({ volumes = [] }) => Object.fromEntries(volumes.map((each) => each.split(':', 2).reverse()));

/** Runs a service of our image as a process, until its health check passes. */
async function start(service, places, defaults) {
  const env = { ...defaults, ...service.environment };
  const run = runAsProcess({ entrypoint: service.entrypoint, args: service.command, env }, places);
  const [kind, ...entrypoint] = service.healthcheck?.test ?? ['CMD', ...IMAGE.healthcheck];
  if (kind === 'CMD') await until(async () => (await runAsProcess({ entrypoint, env }, places).exited).code === 0);
  return run;
}

async function startSimulator() {
  const address = `127.0.0.1:${await freePort()}`;
  const places = { 'simulator:8644': address, '127.0.0.1:8644': address, ':8644': address };
  await start(services.simulator, places);
  return { places, url: `http://${address}` };
}

/** An app, and the sidecar whose network it shares. */
async function startPair(stack, name, places) {
  const app = stack[name];
  const network = await podNetwork();
  await start(stack[app.network_mode.replace('service:', '')], { ...network.places, ...places }, network.defaults);
  const port = await freePort();
  const run = await start(app, mountsOf(app), { LI_ENDPOINT: network.proxyUrl, HOST: '127.0.0.1', PORT: `${port}` });
  await run.printed(/listens/);
  return { ...network, appUrl: `http://127.0.0.1:${port}` };
}

test('compose refuses a misspelt field', async () => {
  const slip = tempFile('slip.yml', 'services:\n  app:\n    read_onyl: true\n');
  await expect(resolve(slip)).rejects.toThrow(/read_onyl/);
});

test('without an engine, the Docker test says so and does not pass', async () => {
  const env = { DOCKER_HOST: `unix://${tempFolder()}/absent.sock` };
  const { code, stderr } = await launch('npm', ['run', 'test:docker'], { cwd: ROOT, env }).exited;
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('The Docker test was not run') });
});

test('Redis and the replicas run only with the fleet profile', async () => {
  const plain = Object.keys(services).filter((name) => !services[name].profiles);
  expect(plain.sort()).toEqual(['app', 'grafana', 'prometheus', 'sidecar', 'simulator']);
});

test("every published port is on the host's loopback, and the proxy port is not among them", () => {
  const ports = Object.values(services).flatMap((service) => service.ports ?? []);
  expect(ports.length).toBeGreaterThan(0);
  expect(ports.filter((port) => !/^127\.0\.0\.1:/.test(port) || /8642/.test(port))).toEqual([]);
});

test('every mounted file exists', () => {
  const sources = Object.values(services).flatMap((service) => Object.values(mountsOf(service)));
  expect(sources.length).toBeGreaterThan(0);
  expect(sources.filter((path) => !existsSync(path))).toEqual([]);
});

test('Prometheus scrapes the sidecars, and Grafana finds Prometheus and the dashboard', () => {
  const [job] = parse(readSource('config/prometheus/prometheus.yml')).scrape_configs;
  expect(job.static_configs[0].targets).toEqual([`sidecar${IMAGE.env.LI_ADMIN_LISTEN}`]);
  expect(job.dns_sd_configs[0].names).toEqual(services['fleet-sidecar-1'].networks.default.aliases);

  const { hostname, port } = new URL(parse(readSource('config/grafana/datasource.yaml')).datasources[0].url);
  expect(services[hostname].ports[0]).toContain(`:${port}/`);
  const home = services.grafana.environment.GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH;
  expect(mountsOf(services.grafana)[home]).toBe(join(ROOT, 'config/grafana/dashboard.json'));
  expect(parse(readSource('config/grafana/provider.yaml')).providers[0].options.path).toBe(join(home, '..'));
});

test('the app finds documents without credentials, and makes sample traffic', async () => {
  const simulator = await startSimulator();
  const { appUrl, adminUrl } = await startPair(services, 'app', simulator.places);
  await until(async () => (await readMetric(adminUrl, 'li_proxy_requests_total', { code: 200 })) >= 3);
  const { status, json } = await call(`${appUrl}/?q=testament`);
  expect({ status, count: json.count, firstTitle: json.titles[0] }).toEqual({
    status: 200,
    count: 3,
    firstTitle: 'Uitleg van een testament',
  });
});

test('the real-API override takes the credentials from files, and sends no search of its own', async () => {
  const { services: real, secrets } = await resolve('config/compose/real-api.yml');
  expect(secrets['client-secret'].file).toBe(join(ROOT, 'secrets/client-secret'));
  expect(Object.keys(real).filter((name) => real[name].secrets)).toEqual(['sidecar']);
  expect(real.sidecar.environment.LI_UPSTREAM_URL).toBe('');

  // The simulator takes the real API's place, with an account that only the files name.
  const account = { 'client-id': 'firm@example.com', 'client-secret': 'from-a-file' };
  const api = await runSimulator({ clientId: account['client-id'], clientSecret: account['client-secret'] });
  real.sidecar.environment.LI_UPSTREAM_URL = api.url;
  const mounted = Object.fromEntries(real.sidecar.secrets.map(({ source }) => [source, `${account[source]}\n`]));
  const { appUrl } = await startPair(real, 'app', { '/run/secrets': secretVolume(mounted).folder });
  expect((await call(`${appUrl}/?q=huurrecht`)).status).toBe(200);
  expect(api.counts.apiCalls).toBe(1);
});

test('the fleet profile shares one token, and queues its sample traffic', async () => {
  const port = await freePort();
  const [program, ...args] = services.redis.command;
  const redis = launch(program, [...args, '--bind', '127.0.0.1', '--port', `${port}`], { cwd: tempFolder() });
  await redis.printed(/Ready to accept/);
  const simulator = await startSimulator();
  const places = { ...simulator.places, 'redis:6379': `127.0.0.1:${port}` };

  for (const name of ['fleet-app-1', 'fleet-app-2']) {
    const { adminUrl } = await startPair(services, name, places);
    await until(async () => (await readMetric(adminUrl, 'li_proxy_requests_total', { code: 200 })) >= 8);
    expect(await readMetric(adminUrl, 'li_proxy_redis_up')).toBe(1);
    expect(await readMetric(adminUrl, 'li_proxy_queue_wait_seconds_sum')).toBeGreaterThan(1);
  }
  expect((await call(`${simulator.url}/_simulator`)).json.tokenCalls).toBe(1);
}, 60_000);
