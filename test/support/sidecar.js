import { loadSettings } from '../../src/config/load.ts';
import { startSidecar } from '../../src/sidecar.ts';
import { Metrics } from '../../src/telemetry/metrics.ts';
import { systemClock } from '../../src/util/clock.ts';
import { LIMITS } from '../../src/util/limits.ts';
import { createLogger } from '../../src/util/logger.ts';
import { afterwards } from './cleanup.js';
import { call, readMetric } from './http.js';
import { SIMULATOR_CREDENTIALS } from './processes.js';
import { SHIPPED_GAUGE } from './shipped.js';
import { until } from './wait.js';

/** The real clock, which a test can also move forward without any timer noticing: a frozen process. */
export function skippingClock() {
  let skipped = 0;
  return {
    ...systemClock,
    now: () => systemClock.now() + skipped,
    skip(duration) {
      skipped += duration;
    },
  };
}

/** The real clock, on which a timer of exactly `delay` takes `instead`. */
export const retimedClock = (delay, instead) => ({
  ...systemClock,
  after: (time, then) => systemClock.after(time === delay ? instead : time, then),
});

/** The sidecar in this process, on free ports, in front of `upstream`. */
export async function runSidecar(
  upstream,
  variables = {},
  { limits, clock = systemClock, ready = true, ...more } = {},
) {
  const env = {
    ...SIMULATOR_CREDENTIALS,
    LI_UPSTREAM_URL: upstream.url,
    LI_LISTEN: '127.0.0.1:0',
    LI_ADMIN_LISTEN: '127.0.0.1:0',
    ...variables,
  };
  const settings = await loadSettings([], env);
  const logs = [];
  const log = createLogger(settings.logLevel, { write: (line) => logs.push(JSON.parse(line)) });
  const dependencies = {
    clock,
    random: Math.random,
    log,
    metrics: new Metrics(),
    limits: { ...LIMITS, ...limits },
    memoryGauge: SHIPPED_GAUGE,
    ...more,
  };
  const running = await startSidecar(settings, dependencies, () => {}, env);
  afterwards(() => running.stop(Promise.resolve()));

  const { urls, adminUrl } = running;
  const lines = (message) => logs.filter(({ msg }) => msg.includes(message));
  const sidecar = {
    ...running,
    url: urls[0],
    logs,
    lines,
    call: (path, options) => call(urls[0], { path, ...options }),
    admin: (path, options) => call(adminUrl + path, options),
    metric: (name, labels) => readMetric(adminUrl, `li_proxy_${name}`, labels),
    logged: (message) => until(() => lines(message)[0]),
    ready: () => until(async () => (await sidecar.admin('/readyz')).status === 200),
    inFlightIs: (count) => until(async () => (await sidecar.metric('requests_in_flight')) === count),
  };
  if (ready) await sidecar.ready();
  return sidecar;
}
