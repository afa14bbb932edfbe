import { PodMonitor, PrometheusRule } from '@kubernetes-models/prometheus-operator/monitoring.coreos.com/v1';
import { Deployment } from 'kubernetes-models/apps/v1';
import { CronJob, Job } from 'kubernetes-models/batch/v1';
import { NetworkPolicy } from 'kubernetes-models/networking.k8s.io/v1';
import { ConfigMap } from 'kubernetes-models/v1';

const MODELS = { ConfigMap, CronJob, Deployment, Job, NetworkPolicy, PodMonitor, PrometheusRule };

/**
 * Throws unless a manifest fits its kind's schema. The validators let unknown fields pass, but they read
 * every field that they know. So a field that was never read is unknown.
 */
export function validate(manifest) {
  const unread = new Set();
  const watch = (value, path) => {
    if (value === null || typeof value !== 'object') return value;
    const copy = Array.isArray(value) ? [] : {};
    for (const key of Object.keys(value)) {
      unread.add(`${path}/${key}`);
      copy[key] = watch(value[key], `${path}/${key}`);
    }
    return new Proxy(copy, {
      get(target, key) {
        unread.delete(`${path}/${String(key)}`);
        return target[key];
      },
    });
  };
  MODELS[manifest.kind].prototype.validate.call(watch(manifest, ''));
  if (unread.size > 0) throw new Error(`Unknown field: ${[...unread].join(', ')}`);
}
