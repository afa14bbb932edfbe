export type Cancel = () => void;

/** All times and durations in this code base are milliseconds. */
export interface Clock {
  /** Monotonic: unmoved when someone sets the date. */
  now(): number;
  /** Since the Unix epoch. */
  wall(): number;
  after(delay: number, callback: () => void): Cancel;
}

/** Node fires a longer timer at once. */
const LONGEST_TIMER = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  wall: () => Date.now(),
  after(delay, callback) {
    let timer: NodeJS.Timeout;
    const arm = (left: number): void => {
      timer =
        left > LONGEST_TIMER
          ? setTimeout(arm, LONGEST_TIMER, left - LONGEST_TIMER)
          : setTimeout(callback, Math.max(0, Math.ceil(left)));
    };
    arm(delay);
    return () => clearTimeout(timer);
  },
};

export function sleep(clock: Clock, delay: number): Promise<void> {
  return new Promise((resolve) => clock.after(delay, resolve));
}

/** The result of `work`, or undefined when it takes longer than `limit`. The work itself goes on. */
export function within<T>(clock: Clock, limit: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(limit, () => resolve(undefined));
    work.then(resolve, reject).finally(cancel);
  });
}

/** For people: `250ms`, `1.5s`, `12m`, `90d`. */
export function formatDuration(duration: number): string {
  if (duration < 1000) return `${Math.max(0, Math.round(duration))}ms`;
  if (duration < 120_000) return `${Number((duration / 1000).toFixed(1))}s`;
  if (duration < 7_200_000) return `${Math.round(duration / 60_000)}m`;
  if (duration < 172_800_000) return `${Math.round(duration / 3_600_000)}h`;
  return `${Math.round(duration / 86_400_000)}d`;
}
