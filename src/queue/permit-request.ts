export const PRIORITIES = ['normal', 'background'] as const;
export type Priority = (typeof PRIORITIES)[number];

/** Each route is paused and counted by itself. proxy/route.ts says which paths belong to each. */
export const ROUTES = ['/search', '/documents/:id', '/token', 'other'] as const;

/** How a request or a test call asks for a permit. Times are on the monotonic clock. */
export interface PermitRequest {
  /** The app's request, the same object for each attempt. A test call has none. */
  readonly sender?: object;
  readonly priority: Priority;
  /** A pause that the API asks for holds one route. */
  readonly route: string;
  /** A request that is sent again gives the time of its first arrival, and so keeps its place. */
  readonly arrivedAt: number;
  /** It does not wait past this time for the rate limit or a pause. */
  readonly deadline: number;
  /** Nor past this one for a connection. Without it, it waits for as long as connections keep coming free. */
  readonly connectionDeadline?: number;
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
  /** When the API saw its call, once the limiter has settled it. */
  seenAt?: number;
}

/** How many of each priority go before a request. */
export type Ahead = Record<Priority, number>;
export const NONE_AHEAD: Ahead = { normal: 0, background: 0 };
