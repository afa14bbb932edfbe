import type { Environment } from '../config/layers.ts';
import { loadSettings } from '../config/load.ts';
import type { Settings } from '../config/settings.ts';
import { readFileLimit, watchFileDescriptors } from '../runtime/file-descriptors.ts';
import { LogOutput } from '../runtime/log-output.ts';
import { memoryGauge } from '../runtime/memory/gauge.ts';
import { bufferSweeper, tuneMemory } from '../runtime/memory/tuning.ts';
import { listenForStop, onIdleSignal } from '../runtime/signals.ts';
import { type Sidecar, startSidecar } from '../sidecar.ts';
import { Metrics } from '../telemetry/metrics.ts';
import { systemClock } from '../util/clock.ts';
import { LIMITS } from '../util/limits.ts';
import { createLogger, type Output } from '../util/logger.ts';

export async function run(args: string[], env: Environment): Promise<number> {
  // The settings are read before signals get handlers. Reading a pipe can block, and a handler could not run then.
  const settings = await loadSettings(args, env);
  const stop = listenForStop();
  const output = new LogOutput();
  const sidecar = await startForReal(settings, output, stop.ask, env);
  await stop.first;
  const isDrained = await sidecar.stop(stop.second);
  await output.close();
  return isDrained ? 0 : 1;
}

/** Starts the sidecar with the real clock, and sets up what concerns the whole process, which tests leave out. */
export async function startForReal(
  settings: Settings,
  output: Output,
  quit: () => void,
  env?: Environment,
): Promise<Sidecar> {
  tuneMemory();
  const metrics = new Metrics();
  metrics.addProcessMetrics();
  const log = createLogger(settings.logLevel, output);
  const dependencies = {
    clock: systemClock,
    random: Math.random,
    limits: LIMITS,
    log,
    metrics,
    fileLimit: readFileLimit(),
    memoryGauge: memoryGauge(),
    onBytes: bufferSweeper(),
  };
  const sidecar = await startSidecar(settings, dependencies, quit, env);

  watchFileDescriptors(log, dependencies.fileLimit);
  onIdleSignal((signal) =>
    log.info({ signal }, 'signal ignored: secret and CA files are followed unasked, and other settings need a restart'),
  );
  return sidecar;
}
