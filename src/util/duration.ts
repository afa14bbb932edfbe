/** For people: `250ms`, `1.5s`, `12m`, `90d`. */
export function formatDuration(duration: number): string {
  if (duration < 1000) return `${Math.max(0, Math.round(duration))}ms`;
  if (duration < 120_000) return `${Number((duration / 1000).toFixed(1))}s`;
  if (duration < 7_200_000) return `${Math.round(duration / 60_000)}m`;
  if (duration < 172_800_000) return `${Math.round(duration / 3_600_000)}h`;
  return `${Math.round(duration / 86_400_000)}d`;
}
