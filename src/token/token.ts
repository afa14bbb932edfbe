import type { Step } from '../upstream/network-fault.ts';
import { codeOf } from '../util/error-code.ts';
import type { Secret } from '../util/secret.ts';

export interface Token {
  value: Secret;
  /** When it was asked for, on the monotonic clock. Its life counts from here. */
  askedAt: number;
  lifetime: number;
  /** Another replica fetched it. */
  adopted?: boolean;
}

export const TRIGGERS = ['startup', 'scheduled', 'retry', 'expired', 'unauthorized', 'secret_changed'] as const;
export type Trigger = (typeof TRIGGERS)[number];

/** The wait that the token manager would choose after this failure, the last of `streak` in a row. */
export type BackOff = (failure: TokenFailure, streak: number) => number;

/** Where a token manager gets its tokens: the vendor's endpoint, or the shared store in front of that. */
export interface TokenSource {
  /** A token newer than `held`. Rejects with a `TokenFailure`. An urgent call cuts the shared short back-off. */
  obtain(held: Token | undefined, backOff: BackOff, isUrgent?: boolean): Promise<Token>;
  /** The same without ever calling the vendor: only a token that another replica has fetched. */
  adopt?(held: Token | undefined): Promise<Token | undefined>;
}

/** Why there is no new token. Its text is fit for logs, responses and pages. */
export class TokenFailure extends Error {
  readonly step: Step;
  readonly advice: string;
  /** The wait that the vendor asked for, or that a rejected login at a corporate proxy calls for. */
  retryAfter?: number;
  /** The wait that all replicas keep to. It replaces this replica's own back-off. */
  sharedWait?: number;
  /** Another replica made the call. */
  adopted?: boolean;

  constructor({ step, cause, advice, retryAfter }: { step: Step; cause: string; advice: string; retryAfter?: number }) {
    super(cause);
    this.step = step;
    this.advice = advice;
    this.retryAfter = retryAfter;
  }

  /** A fault of our own must not end the renewals, and its message is not known to be fit to show. */
  static from(error: unknown): TokenFailure {
    if (error instanceof TokenFailure) return error;
    const cause = `The token call failed unexpectedly (${codeOf(error)}).`;
    return new TokenFailure({ step: 'answer', cause, advice: 'Report this as a bug in li-token-proxy.' });
  }

  /** The vendor refused the credentials. Any other failure is an outage. */
  get rejected(): boolean {
    return this.step === 'credentials';
  }
}
