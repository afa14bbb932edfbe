/** For people: `250ms`, `1.5s`, `12m`, `90d`. */
export function formatDuration(duration: number): string {
  if (duration < 1000) return `${Math.max(0, Math.round(duration))}ms`;
  if (duration < 120_000) return `${Number((duration / 1000).toFixed(1))}s`;
  if (duration < 7_200_000) return `${Math.round(duration / 60_000)}m`;
  if (duration < 172_800_000) return `${Math.round(duration / 3_600_000)}h`;
  return `${Math.round(duration / 86_400_000)}d`;
}

/** A duration without rounding, in a form that a setting takes: `500ms`, `90s`, `1h23m20s`. */
export function spellDuration(value: number): string {
  if (value > 0 && value < 1000) return `${value}ms`;
  if (value < 120_000) return `${value / 1000}s`;
  const parts = { h: Math.floor(value / 3_600_000), m: Math.floor(value / 60_000) % 60, s: (value % 60_000) / 1000 };
  return Object.entries(parts)
    .map(([unit, amount]) => (amount ? amount + unit : ''))
    .join('');
}

/** For a limit or a lifetime, which must never be rounded to another value: `2h30m` where `formatDuration` has `3h`. */
export function formatExactly(duration: number): string {
  const rounded = formatDuration(duration);
  const unit = { m: 60_000, h: 3_600_000, d: 86_400_000 }[rounded.slice(-1)];
  return unit && duration % unit === 0 ? rounded : spellDuration(Math.round(duration));
}
