export type Cancel = () => void;

/** All times and durations in this code base are milliseconds. */
export interface Clock {
  /** Monotonic: unmoved when someone sets the date. It stands still while the machine sleeps, as timers do. */
  now(): number;
  /** Since the Unix epoch. */
  wall(): number;
  after(delay: number, callback: () => void): Cancel;
}

/** Node fires a longer timer at once. */
const MAX_TIMER = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  wall: () => Date.now(),
  after(delay, callback) {
    let timer: NodeJS.Timeout;
    const arm = (left: number): void => {
      timer =
        left > MAX_TIMER
          ? setTimeout(arm, MAX_TIMER, left - MAX_TIMER)
          : setTimeout(callback, Math.max(0, Math.ceil(left)));
    };
    arm(delay);
    return () => clearTimeout(timer);
  },
};

export function sleep(clock: Clock, delay: number): Promise<void> {
  return new Promise((resolve) => clock.after(delay, resolve));
}

export function every(clock: Clock, interval: number, callback: () => void): Cancel {
  const tick = (): void => {
    cancel = clock.after(interval, tick);
    callback();
  };
  let cancel = clock.after(interval, tick);
  return () => cancel();
}

/** The result of `work`, or undefined when it takes longer than `limit`. The work itself goes on. */
export function within<T>(clock: Clock, limit: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(limit, () => resolve(undefined));
    work.then(resolve, reject).finally(cancel);
  });
}

/** An event that many can wait for, again and again. */
export class Signal {
  #next: Promise<void> | undefined;
  #resolve: (() => void) | undefined;

  next(): Promise<void> {
    this.#next ??= new Promise((resolve) => {
      this.#resolve = resolve;
    });
    return this.#next;
  }

  fire(): void {
    this.#resolve?.();
    this.#next = undefined;
  }
}
