import { ROUTES } from '../queue/permit-request.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import type { AccountView, SidecarView } from './view.ts';

/** Sets the gauges, from the same owners that the status page and the probes ask. */
export function readGauges({ accounts, files, redis }: SidecarView, metrics: Metrics): void {
  for (const account of accounts) readAccountGauges(account, metrics);
  if (redis) metrics.redisUp.set(redis.isUp ? 1 : 0);
  // Several accounts may each have a file for the same setting.
  for (const { setting } of files) {
    metrics.fileUnusable.set({ setting }, Number(files.some((file) => file.setting === setting && file.cause)));
  }
}

function readAccountGauges(view: AccountView, metrics: Metrics): void {
  const { settings, subsites, queue, inFlight, memoryUsed, health, speed, pool, clock } = view;
  const { limiter, waiting } = queue;
  const account = settings.name;
  const unixTime = (moment: number): number => Math.max(0, Math.round(clock.wall() - clock.now() + moment) / 1000);
  metrics.inFlight.set({ account }, inFlight.count);
  metrics.replayBytes.set({ account }, memoryUsed.replays);
  metrics.connections.set({ account }, pool.open);
  metrics.waiting.set({ account }, waiting.forConnection);
  metrics.waitingForMemory.set({ account }, 0);
  metrics.apiFailing.set({ account }, Number(health.state === 'failing'));
  for (const route of ROUTES)
    metrics.routeFailing.set({ account, route }, Number(view.events.outcomes.routes.get(route)?.isDegraded ?? false));
  metrics.apiServedAt.set({ account }, unixTime(health.servedAt));
  metrics.apiResponse.set({ account }, Math.round(speed.latest?.p75 ?? 0) / 1000);
  metrics.apiSlow.set({ account }, Number(speed.latest?.isSlow ?? false));
  metrics.backgroundQueueLength.set({ account }, waiting.background);
  if (limiter) metrics.queueLength.set({ account }, waiting.forLimit);
  if (limiter?.adaptivePace) metrics.backgroundRate.set({ account }, Number(limiter.adaptivePace.toPrecision(4)));
  // Of two limits with one period, the stricter is set last, and stands.
  for (const { count, window, used } of limiter?.quotas.sort((a, b) => b.count - a.count) ?? []) {
    const labels = { account, period: `${window / 1000}s` };
    metrics.limitSize.set(labels, count);
    metrics.limitUsed.set(labels, used);
  }
  for (const { tokenManager, tokenState } of subsites) {
    const labels = { account, subsite: tokenManager.subsite };
    const token = tokenState === 'valid' ? tokenManager.current() : undefined;
    metrics.expiry.set(labels, token ? unixTime(token.askedAt + token.lifetime) : 0);
    metrics.refused.set(labels, Number(tokenState === 'refused'));
    metrics.failures.set(labels, tokenManager.streak);
    metrics.rejected.set(labels, Number(tokenManager.failure?.rejected ?? false));
  }
}
