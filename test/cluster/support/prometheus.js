import { IMAGES } from './images.js';
import { startPod } from './neighbours.js';

const asMeta = (name) => `__meta_kubernetes_${name.replace(/\W/g, '_')}`;

/** What the Prometheus Operator would make of a PodMonitor, narrowed to one namespace. */
function scrapeConfigOf({ metadata, spec }, namespace) {
  const [{ port, path, interval, relabelings }] = spec.podMetricsEndpoints;
  const keep = (name, regex) => ({ action: 'keep', source_labels: [asMeta(name)], regex });
  const copy = (name, target_label) => ({ source_labels: [asMeta(name)], target_label });
  return {
    job_name: `podMonitor/${namespace}/${metadata.name}/0`,
    metrics_path: path,
    scrape_interval: interval,
    kubernetes_sd_configs: [{ role: 'pod', namespaces: { names: [namespace] } }],
    relabel_configs: [
      ...Object.entries(spec.selector.matchLabels).map(([label, value]) => keep(`pod_label_${label}`, value)),
      keep('pod_container_port_name', port),
      copy('namespace', 'namespace'),
      copy('pod_name', 'pod'),
      ...relabelings.map(({ sourceLabels, targetLabel, ...rest }) => ({
        ...rest,
        source_labels: sourceLabels,
        target_label: targetLabel,
      })),
    ],
  };
}

/** A real Prometheus in the namespace, which follows a PodMonitor and a PrometheusRule. */
export async function startPrometheus(namespace, { PodMonitor, PrometheusRule }) {
  const config = {
    global: { evaluation_interval: '5s' },
    rule_files: ['rules.yaml'],
    scrape_configs: [scrapeConfigOf(PodMonitor, namespace.name)],
  };
  const metadata = { name: 'prometheus' };
  const data = { 'prometheus.yml': JSON.stringify(config), 'rules.yaml': JSON.stringify(PrometheusRule.spec) };
  await namespace.create('configmaps', { metadata, data });
  await namespace.shell(`kubectl create serviceaccount prometheus
    kubectl create role prometheus --verb list,watch --resource pods
    kubectl create rolebinding prometheus --role prometheus --serviceaccount ${namespace.name}:prometheus`);

  const container = {
    image: IMAGES.servers,
    args: ['/usr/bin/prometheus', '--config.file=/config/prometheus.yml', '--storage.tsdb.path=/data'],
    volumeMounts: ['config', 'data'].map((name) => ({ name, mountPath: `/${name}` })),
  };
  const volumes = [
    { name: 'config', configMap: metadata },
    { name: 'data', emptyDir: {} },
  ];
  await startPod(namespace, 'prometheus', 9090, container, { serviceAccountName: 'prometheus', volumes });

  const ask = async (path) => JSON.parse(await namespace.callPod('prometheus', 9090, `/api/v1/${path}`)).data;
  return {
    targets: async () =>
      (await ask('targets')).activeTargets.map(({ labels: { job, pod }, health }) => ({ job, pod, health })),
    /** Those that are pending too. */
    alerts: async () => (await ask('alerts')).alerts,
  };
}
