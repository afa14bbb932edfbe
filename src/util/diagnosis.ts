/** What went wrong, in words that are fit for a log or a page. */
export interface Diagnosis {
  cause: string;
  advice: string;
  /** The API works, but not with this account's tokens. */
  isRefusal?: boolean;
}

export const VENDORS_FAULT = "The fault is the vendor's. If it lasts, tell Legal Intelligence.";
export const LOWER_THE_LIMIT = 'Lower LI_RATE_LIMIT, or add a limit over a shorter period, as in 20/s,200/min.';
