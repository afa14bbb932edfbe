import type { Diagnosis } from '../util/diagnosis.ts';

/** Where trouble can be. Of two findings that are equally bad, the earlier part's is the likelier cause of the other. */
export const PARTS = ['credentials', 'vendor', 'sidecar', 'redis', 'app'] as const;
export type Part = (typeof PARTS)[number];

/** Worst first. A notice is worth knowing, but leaves the sidecar healthy. */
export const SEVERITIES = ['down', 'degraded', 'notice'] as const;
export type Severity = (typeof SEVERITIES)[number];

/** One thing that is wrong now. */
export interface Finding extends Diagnosis {
  part: Part;
  severity: Severity;
  /** The app's requests fail because of it. */
  affectsApp: boolean;
  /** Null when it concerns the whole sidecar. */
  account: string | null;
  /** A clause that "since" and a time can follow. */
  what: string;
  /** On the monotonic clock. Undefined when nothing has kept the time. */
  since: number | undefined;
}

export type AccountFinding = Omit<Finding, 'account' | 'affectsApp'> & { affectsApp?: boolean };

export function requestsAre(count: number): string {
  return count === 1 ? '1 request is' : `${count} requests are`;
}
