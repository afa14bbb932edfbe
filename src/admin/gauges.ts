import type { Metrics } from '../telemetry/metrics.ts';
import type { AccountView } from './findings.ts';

/** Sets an account's gauges, from the same owners that the status page and the probes ask. */
export function readGauges(view: AccountView, metrics: Metrics): void {
  const { settings, judges, pacer, inFlight, memory, health, speed, api, slots, clock } = view;
  const account = settings.name;
  const unixTime = (moment: number): number => Math.max(0, Math.round(clock.wall() - clock.now() + moment) / 1000);
  metrics.inFlight.set({ account }, inFlight.count);
  metrics.replayBytes.set({ account }, memory.used.replays);
  metrics.connections.set({ account }, api.agent.open);
  metrics.waiting.set({ account }, slots.length);
  metrics.waitingForMemory.set({ account }, 0);
  metrics.apiFailing.set({ account }, Number(health.state === 'failing'));
  metrics.apiServedAt.set({ account }, unixTime(health.servedAt));
  metrics.apiResponse.set({ account }, Math.round(speed.latest?.p75 ?? 0) / 1000);
  metrics.apiSlow.set({ account }, Number(speed.latest?.isSlow ?? false));
  if (pacer) metrics.queueLength.set({ account }, pacer.length);
  for (const { keeper, tokenState } of judges) {
    const labels = { account, subsite: keeper.subsite };
    const token = tokenState === 'valid' ? keeper.current() : undefined;
    metrics.expiry.set(labels, token ? unixTime(token.askedAt + token.lifetime) : 0);
    metrics.refused.set(labels, Number(tokenState === 'refused'));
    metrics.failures.set(labels, keeper.streak);
    metrics.rejected.set(labels, Number(keeper.failure?.rejected ?? false));
  }
}
