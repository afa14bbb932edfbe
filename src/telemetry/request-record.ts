import type { IncomingMessage } from 'node:http';
import type { Priority } from '../queue/permit-request.ts';
import type { Outcome } from '../retry/outcome.ts';
import type { Token } from '../token/token.ts';
import type { Problem } from '../util/problem.ts';

/**
 * One request of the app's, filled in as it goes, for the metrics, the access log and tracing. Express hands it from
 * step to step as `res.locals.record`.
 */
export interface RequestRecord {
  readonly method: string;
  readonly route: string;
  readonly priority: Priority;
  readonly arrivedAt: number;
  status: number;
  attempts: number;
  /** Time spent waiting for a token, a test call or a permit. The back-off before a retry is not part of it. */
  waited: number;
  /** The response had begun, and did not reach its end. */
  isCut: boolean;
  /** The sidecar's own error, which the app got or which cut its response. */
  problem?: Problem;
  /** The attempt whose response the app got, and the start of that response's body if it was an error. */
  attempt?: TracedCall & { readonly token: Token | undefined };
  errorBody?: Buffer[];
  readonly trace: RequestTrace | undefined;
}

/** What a span reads of an `Attempt`. */
export interface TracedCall {
  readonly outcome: Promise<Outcome>;
  readonly response: IncomingMessage | undefined;
  readonly problem: Problem | undefined;
}

export interface Spans {
  /** Undefined when the request is not sampled. */
  request(req: IncomingMessage, route: string): RequestTrace | undefined;
  testCall(subsite: string, attempt: TracedCall): void;
}

/** What a request tells its span. */
export interface RequestTrace {
  readonly traceId: string;
  /** The first attempt has no `reason`. */
  attempt(attempt: TracedCall, reason: string | undefined): void;
  /** The sidecar answers with an error of its own. */
  failed(error: unknown): void;
  /** `hasResponse` is false when the app hung up before there was a status. */
  end(record: RequestRecord, hasResponse: boolean): void;
}
