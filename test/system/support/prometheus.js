import { join } from 'node:path';
import { parse, stringify } from 'yaml';
import { ROOT, tempFile, tempFolder } from '../../support/files.js';
import { call, freePort } from '../../support/http.js';
import { launch } from '../../support/processes.js';
import { readSource } from './programs.js';

/** A real Prometheus with the shipped job and rules, but faster. `targets` maps a namespace, or `namespace/pod`, to an admin URL. */
export async function startPrometheus(targets) {
  const { rule_files, scrape_configs } = parse(readSource('config/prometheus/prometheus.yml'));
  const static_configs = Object.entries(targets).map(([name, url]) => ({
    targets: [new URL(url).host],
    labels: { namespace: name.split('/')[0], pod: name.split('/')[1] },
  }));
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: rule_files.map((file) => join(ROOT, 'config/prometheus', file)),
    scrape_configs: [{ ...scrape_configs[0], static_configs, dns_sd_configs: [] }],
  };
  const address = `127.0.0.1:${await freePort()}`;
  await launch('prometheus', [
    `--config.file=${tempFile('prometheus.yml', stringify(config))}`,
    `--storage.tsdb.path=${tempFolder()}`,
    `--web.listen-address=${address}`,
  ]).printed(/ready to receive/);

  const ask = async (path, parameters) => {
    const { json } = await call(`http://${address}/api/v1/${path}?${new URLSearchParams(parameters)}`);
    if (json.status !== 'success') throw new Error(`${json.error} in ${JSON.stringify(parameters)}`);
    return json.data;
  };
  return {
    query: async (query) => (await ask('query', { query })).result,
    labelValues: (label, selector) => ask(`label/${label}/values`, { 'match[]': selector }),
    /** Those that are pending too. */
    alerts: async () => (await ask('alerts')).alerts,
  };
}
