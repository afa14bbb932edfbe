/** What went wrong, in words that are fit for a log or a page. */
export interface Diagnosis {
  cause: string;
  advice: string;
  /** The API works, but not with this account's tokens. */
  isRefusal?: boolean;
  /** The API answers 429. */
  isThrottling?: boolean;
}

export const VENDORS_FAULT = "The fault is the vendor's. If it lasts, tell Legal Intelligence.";

/** LI_RATE_LIMIT is off, `auto`, or a number. */
export type LimitKind = 'off' | 'auto' | 'fixed';

/** What to do about a 429 from the API. */
export const THROTTLED_ADVICE: Record<LimitKind, string> = {
  off: "Send fewer requests, or set LI_RATE_LIMIT: to auto, or to the API's limit once you know it.",
  auto: 'Nothing needs doing unless people wait. If they do, see that each batch job has LI_PRIORITY=background, or set LI_RATE_LIMIT to a number.',
  fixed: 'Lower LI_RATE_LIMIT, or add a limit over a shorter period, as in 20/s,200/min.',
};

/** LI_RENEW_ON and LI_RETRY_ON each replace their default list, so advice to add a status gives the whole list. */
export function listWith(statuses: number[], status: number): string {
  return [...statuses, status].toSorted().join();
}
