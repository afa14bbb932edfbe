import dns, { type LookupAddress } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import { sharedLookup } from '../net/shared-lookup.ts';
import type { Clock } from '../time/clock.ts';

/** An address that has failed is tried last for this long. */
const MEMORY = 60_000;
/** If every other address has failed this recently, the trouble is not one address's. */
const SAME_MOMENT = 200;

/** The addresses of one host, in the order in which to try them. */
export class Addresses {
  readonly #host: string;
  readonly #clock: Clock;
  /** The addresses of the last look-up, each with the time of its last failure. */
  #failedAt = new Map<string, number>();
  #lookup = sharedLookup();

  constructor(host: string, clock: Clock) {
    this.#host = host;
    this.#clock = clock;
  }

  async lookUp(): Promise<string[]> {
    if (isIP(this.#host)) return [this.#host];
    const found = await allAddressesOf(this.#host, this.#lookup);
    const from = this.#clock.now() - MEMORY;
    const failedAt = (address: string): number => Math.max(this.#failedAt.get(address) ?? from, from);
    this.#failedAt = new Map(found.map((address) => [address, failedAt(address)]));
    return found.toSorted((a, b) => failedAt(a) - failedAt(b));
  }

  /** A look-up that hangs must not be shared any further. */
  forgetLookUp(): void {
    this.#lookup = sharedLookup();
  }

  /** Puts an address last. True if another is worth a try, so that its open connections should go too. */
  demote(address: string): boolean {
    const now = this.#clock.now();
    if (this.#failedAt.has(address)) this.#failedAt.set(address, now);
    return [...this.#failedAt.values()].some((at) => now - at > SAME_MOMENT);
  }
}

/** IPv4 and IPv6 come in turn, so that a broken family costs one head start. */
function allAddressesOf(host: string, lookup: LookupFunction): Promise<string[]> {
  // As in Node's own `connect`: on Windows this hint finds no localhost while the machine has no network.
  const hints = process.platform === 'win32' ? 0 : dns.ADDRCONFIG;
  return new Promise((resolve, reject) => {
    lookup(host, { all: true, hints }, (error, found) => {
      if (error || typeof found === 'string') return reject(error);
      const rank = (entry: LookupAddress): number =>
        found.filter(({ family }) => family === entry.family).indexOf(entry);
      resolve(found.toSorted((a, b) => rank(a) - rank(b)).map(({ address }) => address));
    });
  });
}
