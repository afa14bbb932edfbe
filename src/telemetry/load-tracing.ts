import type { Environment } from '../config/layers.ts';
import type { Settings } from '../config/settings.ts';
import type { TracingPlan } from './tracing/tracing.ts';

/** The one reading of the OTEL_* variables, for `serve`, `check` and `config`. While tracing is off, its code stays on disk. */
export async function loadTracing({ tracing }: Settings, env: Environment): Promise<TracingPlan | undefined> {
  if (!tracing) return undefined;
  for (const [name, off] of Object.entries({ OTEL_SDK_DISABLED: 'true', OTEL_TRACES_EXPORTER: 'none' })) {
    if (env[name]?.trim().toLowerCase() !== off) continue;
    const summary = `tracing is off, because ${name} is ${off}`;
    return { summary, warnings: [], start: (log) => void log.info(summary) };
  }
  const { planTracing } = await import('./tracing/tracing.ts');
  return planTracing(env);
}
