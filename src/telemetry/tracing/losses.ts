import type { Clock } from '../../util/clock.ts';
import type { Diagnosis } from '../../util/diagnosis.ts';
import type { Logger } from '../../util/logger.ts';

const WARNING_INTERVAL = 60_000;
const QUEUE_IS_FULL = {
  cause: 'Spans end faster than the collector takes them, and the queue is full.',
  advice: 'Check that the collector runs. If it does, sample fewer traces or raise OTEL_BSP_MAX_QUEUE_SIZE.',
};

/** Tells the log of spans that did not reach the collector. Each lost span is counted in exactly one line. */
export class Losses {
  readonly #log: Logger;
  readonly #clock: Clock;
  #untold = 0;
  #warnedAt = Number.NEGATIVE_INFINITY;
  #hasWarned = false;
  #hasLostSinceDelivery = false;
  /** Why the last batch failed. Under load that fills the queue too, and it is the cause that the operator needs. */
  #diagnosis: Diagnosis | undefined;

  constructor(log: Logger, clock: Clock) {
    this.#log = log;
    this.#clock = clock;
  }

  /** Without a `diagnosis`, the queue was full. */
  lost(count: number, diagnosis = this.#diagnosis): void {
    this.#diagnosis = diagnosis;
    this.#untold += count;
    this.#hasLostSinceDelivery = true;
    if (this.#clock.now() - this.#warnedAt < WARNING_INTERVAL) return;
    this.#warnedAt = this.#clock.now();
    this.#hasWarned = true;
    this.#log.warn({ lost: this.#take(), ...(diagnosis ?? QUEUE_IS_FULL) }, 'spans are being lost');
  }

  /** A slow collector accepts batches while the queue overflows, so only two with no loss between them end the trouble. */
  delivered(): void {
    this.#diagnosis = undefined;
    if (this.#hasWarned && !this.#hasLostSinceDelivery) {
      this.#hasWarned = false;
      this.#log.info({ lost: this.#take() }, 'spans reach the collector again');
    }
    this.#hasLostSinceDelivery = false;
  }

  close(unsent: number): void {
    const lost = this.#take() + unsent;
    if (lost > 0) this.#log.warn({ lost }, 'stopping with spans that did not reach the collector');
  }

  #take(): number {
    const count = this.#untold;
    this.#untold = 0;
    return count;
  }
}
