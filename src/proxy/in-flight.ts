/** Counts an account's requests, for the limit on them and for a clean stop. */
export class InFlight {
  count = 0;
  isDraining = false;
  #onIdle: (() => void) | undefined;

  enter(): void {
    this.count++;
  }

  leave(): void {
    if (--this.count === 0) this.#onIdle?.();
  }

  /** Resolves once no request is left. */
  drain(): Promise<void> {
    this.isDraining = true;
    return new Promise((resolve) => {
      this.#onIdle = resolve;
      if (this.count === 0) resolve();
    });
  }
}
