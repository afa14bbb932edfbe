import dns, { type LookupAddress } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import type { Clock } from '../util/clock.ts';
import { sharedLookup } from './shared-lookup.ts';

/** An address's failures are forgotten after this long. */
const MEMORY = 60_000;
/** An address is ejected once so many different requests in a row have failed on it. One may be broken by itself. */
const FAILURES_TO_EJECT = 2;

/** What has failed on an address since its last success. */
interface Failures {
  lastAt: number;
  requests: Set<string>;
  isEjected: boolean;
}

/** The addresses of one host, and which of them to avoid: passive outlier detection. */
export class Addresses {
  readonly #host: string;
  readonly #clock: Clock;
  readonly #failures = new Map<string, Failures>();
  /** The result of the last look-up. */
  #known: string[] = [];
  #lookup = sharedLookup();

  constructor(host: string, clock: Clock) {
    this.#host = host;
    this.#clock = clock;
  }

  /** In the order in which to try them: the one that failed last comes last. */
  async lookUp(): Promise<string[]> {
    if (isIP(this.#host)) return [this.#host];
    this.#known = await allAddressesOf(this.#host, this.#lookup);
    for (const address of this.#failures.keys()) if (!this.#known.includes(address)) this.#failures.delete(address);
    const failedAt = (address: string): number => this.#failuresOf(address)?.lastAt ?? -1;
    return this.#known.toSorted((a, b) => failedAt(a) - failedAt(b));
  }

  /** A look-up that hangs must not be shared any further. */
  forgetLookUp(): void {
    this.#lookup = sharedLookup();
  }

  succeeded(address: string): void {
    this.#failures.delete(address);
  }

  /** `request` names the request that got a 5xx. Without one the connection itself failed, which ejects at once. */
  failed(address: string, request?: string): void {
    const { requests = new Set<string>(), isEjected = false } = this.#failuresOf(address) ?? {};
    if (request && !isEjected) requests.add(request);
    this.#failures.set(address, {
      lastAt: this.#clock.now(),
      requests,
      isEjected: isEjected || !request || requests.size >= FAILURES_TO_EJECT,
    });
  }

  /** Whether another address is a better choice: this one is ejected, or has just failed this very request. */
  shouldAvoid(address: string, request: string): boolean {
    const isBad = (each: string): boolean => {
      const failures = this.#failuresOf(each);
      return failures !== undefined && (failures.isEjected || failures.requests.has(request));
    };
    return isBad(address) && !this.#known.every(isBad);
  }

  #failuresOf(address: string): Failures | undefined {
    const failures = this.#failures.get(address);
    return failures && this.#clock.now() - failures.lastAt < MEMORY ? failures : undefined;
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
