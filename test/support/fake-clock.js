/** Lets all promise callbacks run. */
const flush = () => new Promise((resolve) => setImmediate(resolve));

/** A clock that moves only when told to. */
export function fakeClock() {
  let now = 0;
  const timers = new Set();
  return {
    now: () => now,
    wall: () => 1_800_000_000_000 + now,
    after(delay, callback) {
      const timer = { at: now + (delay > 0 ? Math.max(delay, 1e-6) : 0), callback };
      timers.add(timer);
      return () => timers.delete(timer);
    },
    /** Fires the timers on the way, each at its own time. */
    async advance(duration) {
      const end = now + duration;
      await flush();
      while (true) {
        let next;
        for (const timer of timers) if (timer.at <= end && (!next || timer.at < next.at)) next = timer;
        if (!next) break;
        timers.delete(next);
        now = Math.max(now, next.at);
        next.callback();
        await flush();
      }
      now = end;
    },
    /** Time passes and no timer fires, as in a frozen process. */
    skip(duration) {
      now += duration;
    },
  };
}

/** The same property cases on every run. */
export const SEEDED = { seed: 8642, numRuns: 200 };
