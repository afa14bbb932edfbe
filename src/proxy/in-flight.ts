import type { ServerResponse } from 'node:http';

/** An account's unfinished answers, for the limit on their number and for a clean stop. */
export class InFlight {
  readonly #answers = new Set<ServerResponse>();
  #onDrained: (() => void) | undefined;

  get count(): number {
    return this.#answers.size;
  }

  enter(res: ServerResponse): void {
    this.#answers.add(res);
    if (this.#onDrained) res.shouldKeepAlive = false;
  }

  leave(res: ServerResponse): void {
    this.#answers.delete(res);
    if (this.count === 0) this.#onDrained?.();
  }

  /** Resolves once none is left. From now on answers tell the app not to reuse the connection. */
  drain(): Promise<void> {
    for (const res of this.#answers) res.shouldKeepAlive = false;
    return new Promise((resolve) => {
      this.#onDrained = resolve;
      if (this.count === 0) resolve();
    });
  }
}
