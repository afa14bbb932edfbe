export const PRIORITIES = ['normal', 'background'] as const;
export type Priority = (typeof PRIORITIES)[number];

/** What a request or a test call shows when it asks for a permit. Times are on the monotonic clock. */
export interface PermitRequest {
  readonly priority: Priority;
  /** A pause that the API asks for holds one route. */
  readonly route: string;
  /** A request that is sent again shows its first arrival, and so keeps its place. */
  readonly arrivedAt: number;
  /** It does not wait past this time for the rate limit or a pause. */
  readonly deadline: number;
  /** Nor past this one for a connection. Without it, it waits for as long as connections keep coming free. */
  readonly connectionDeadline?: number;
  /** Nor does it sit out a longer pause of its route than this. */
  readonly maxPause?: number;
  /** It wants no permit before this time. */
  readonly notBefore?: number;
  /** It has had a 429 before, so another one says more about this request than about its route. */
  readonly wasThrottled?: boolean;
}

/** A request that the queue has taken in. */
export interface QueueEntry {
  readonly request: PermitRequest;
  /** Orders requests that arrived together. */
  readonly id: number;
  readonly queuedAt: number;
}

/** How many of each priority go before a request. */
export type Ahead = Record<Priority, number>;
export const NONE_AHEAD: Ahead = { normal: 0, background: 0 };
