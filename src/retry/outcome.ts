import type { Token } from '../token/token.ts';
import { type Diagnosis, type LimitKind, THROTTLED_ADVICE, VENDORS_FAULT } from '../util/diagnosis.ts';

export interface ResponseOutcome {
  /** `refused`: a 401, or whatever else `refusesToken` matches. The token is dead, or the document is not in the subscription. */
  kind: 'responded' | 'refused';
  token: Token;
  status: number;
  retryAfter: number | undefined;
  /** What LI_RATE_LIMIT was for the call. */
  limit: LimitKind;
  /** The status is in LI_RETRY_ON. */
  isRetryable: boolean;
  sentAt: number;
  respondedAt: number;
  /** How long the API took to begin it, not counting a slow upload. */
  took: number;
  /** `ErrorId …`, if a test call's response has one. */
  errorId?: string;
}

/** How one call to the API ended. */
export type Outcome =
  | ResponseOutcome
  /** DNS, the connection or the handshake failed. */
  | { kind: 'not sent'; diagnosis: Diagnosis }
  /** The connection ended before anything reached the app. It `isStale` if it had been idle before. */
  | { kind: 'reset'; diagnosis: Diagnosis; isStale: boolean }
  /** A second try would not help: silence, a certificate that does not verify, or a response that is not HTTP. */
  | { kind: 'failed'; diagnosis: Diagnosis; silentSince?: number }
  | { kind: 'no token' }
  /** A test call that the queue could not let go in time. */
  | { kind: 'no permit' }
  /** The fault is not the API's. */
  | { kind: 'abandoned' };

/** These come from a firewall or a load balancer as often as from the API, so they show nothing of the token. */
const FROM_A_GATEWAY = [403, 408, 429];

/** A response that the API's own logic gave, after it had checked the token. */
export function isServed(outcome: Outcome): outcome is ResponseOutcome & { kind: 'responded' } {
  return outcome.kind === 'responded' && outcome.status < 500 && !FROM_A_GATEWAY.includes(outcome.status);
}

/** 0 without a response, and for a refusal. */
export const statusOf = (outcome: Outcome): number => (outcome.kind === 'responded' ? outcome.status : 0);

/** A failure of the kind that is often over a moment later. */
export function isTransient(outcome: Outcome): boolean {
  return outcome.kind === 'responded' ? outcome.isRetryable : outcome.kind === 'not sent' || outcome.kind === 'reset';
}

/** The server closed or gave up a connection that had been idle, so it most likely never read the request. */
export function metStaleConnection(outcome: Outcome): boolean {
  if (outcome.kind === 'reset') return outcome.isStale;
  return outcome.kind === 'responded' && outcome.status === 408 && outcome.isRetryable && !outcome.retryAfter;
}

const ADVICE: Record<number, string> = {
  403: "A firewall or gateway may be blocking the calls. Ask whether this machine's outgoing address is allowed. If each new token works for a while, add 403 to LI_RENEW_ON.",
  503: "The fault is the vendor's, unless it marks a used-up quota that way: if this follows heavy use, set LI_RATE_LIMIT to a number. If it lasts, tell Legal Intelligence.",
};

export const adviceOn = (status: number): string => ADVICE[status] ?? VENDORS_FAULT;

/** Undefined where the API did nothing wrong. It may close an idle connection at any time. */
export function diagnose(outcome: Outcome, errorId?: string): Diagnosis | undefined {
  if ('diagnosis' in outcome) return outcome.kind === 'reset' && outcome.isStale ? undefined : outcome.diagnosis;
  if (!('status' in outcome) || isServed(outcome)) return undefined;
  const { kind, status, limit } = outcome;
  // That is how `auto` finds the limit.
  if (status === 429 && limit === 'auto') return undefined;
  const advice = status === 429 ? THROTTLED_ADVICE[limit] : adviceOn(status);
  if (kind === 'responded' && errorId && status >= 500) {
    return { cause: `The API answers ${status}.`, advice: `${advice.slice(0, -1)}, and name its ${errorId}.` };
  }
  if (kind === 'responded') return { cause: `The API answers ${status}.`, advice, isThrottling: status === 429 };
  return {
    cause: `The API refuses the token with ${status}, and a new one does not help.`,
    advice: 'Check LI_SUBSITE and the subscription, which must cover LI_TEST_PATH. If so, tell Legal Intelligence.',
    isRefusal: true,
  };
}
