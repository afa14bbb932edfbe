const MAX_STEP = 500;

interface Watched {
  /** When it began to wait for the API's response. Undefined once that has begun. */
  readonly waitingSince: number | undefined;
  /** Its place in the watchdog's list. */
  watchdogIndex: number;
  /** Another `step` of time has passed. */
  tick(step: number): void;
}

/** One timer for all calls to the API that are under way. A timer for each would be made and cleared by every request. */
export class Watchdog {
  readonly step: number;
  /** Not a Set: the tables that one leaves behind as it changes keep finished requests alive. */
  readonly #calls: Watched[] = [];
  #timer: NodeJS.Timeout | undefined;

  /** `shortestLimit` is the shortest silence that has to be noticed. */
  constructor(shortestLimit: number) {
    this.step = Math.ceil(Math.min(shortestLimit / 4, MAX_STEP));
  }

  add(call: Watched): void {
    call.watchdogIndex = this.#calls.push(call) - 1;
    this.#timer ??= setInterval(() => this.#tick(), this.step).unref();
  }

  remove(call: Watched): void {
    const last = this.#calls.pop() as Watched;
    if (last === call) return;
    last.watchdogIndex = call.watchdogIndex;
    this.#calls[call.watchdogIndex] = last;
  }

  /** How many calls have been waiting for their response since before `moment`. */
  waitingSince(moment: number): number {
    return this.#calls.filter(({ waitingSince }) => waitingSince !== undefined && waitingSince <= moment).length;
  }

  #tick(): void {
    for (const call of [...this.#calls]) call.tick(this.step);
    if (this.#calls.length > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
