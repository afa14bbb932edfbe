import type { Diagnosis } from '../util/diagnosis.ts';
import type { ProblemCode } from '../util/problem.ts';

/** Where trouble can be. Of two findings that are equally bad, the earlier part's is the likelier cause of the other. */
export const PARTS = ['credentials', 'vendor', 'sidecar', 'redis', 'app'] as const;
export type Part = (typeof PARTS)[number];

/** Worst first. A notice is worth knowing, but leaves the sidecar healthy. */
export const SEVERITIES = ['down', 'degraded', 'notice'] as const;
export type Severity = (typeof SEVERITIES)[number];

/** One thing that is wrong now. */
export interface Finding extends Pick<Diagnosis, 'cause' | 'advice'> {
  part: Part;
  severity: Severity;
  /** The app's requests fail because of it. */
  affectsApp: boolean;
  /** Null when it concerns the whole sidecar. */
  account: string | null;
  /** Set when it is about the requests of one route. */
  route?: string;
  /** A clause that "since" and a time can follow. */
  what: string;
  /** On the monotonic clock. Undefined when nothing has kept the time. */
  since: number | undefined;
}

/** What a finding is about, where several sources can tell of the same thing. */
export type Topic = 'api' | 'throttled' | 'token' | ProblemCode;

export type AccountFinding = Omit<Finding, 'account' | 'affectsApp'> & { affectsApp?: boolean; topic?: Topic };

/** The call failed before it reached the vendor's server, so the network may be at fault as well. */
export function isOnTheWay(failure: object): boolean {
  return 'step' in failure && failure.step !== 'answer';
}

export function requestsAre(count: number): string {
  return count === 1 ? '1 request is' : `${count} requests are`;
}
