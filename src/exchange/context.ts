import type { IncomingMessage } from 'node:http';
import type { Problem } from '../errors/problem.ts';
import type { Limits } from '../limits.ts';
import type { MemoryBudget } from '../memory/budget.ts';
import type { MemoryPressure } from '../memory/pressure.ts';
import type { Pacer } from '../pacing/pacer.ts';
import type { ApiHealth } from '../recovery/api-health.ts';
import type { Outcome } from '../recovery/outcome.ts';
import type { RetryBudget } from '../recovery/retry-budget.ts';
import type { TokenJudge } from '../recovery/token-judge.ts';
import type { AccountSettings } from '../settings/settings.ts';
import type { FinishedRequest, RequestEvents } from '../telemetry/request-events.ts';
import type { Clock } from '../time/clock.ts';
import type { ConnectionSlots } from '../upstream/connection-slots.ts';
import type { Destination } from '../upstream/destinations.ts';
import type { ApiSpeed } from './api-speed.ts';
import type { InFlight } from './in-flight.ts';
import type { CallApi } from './proxy-library.ts';
import type { Watchdog } from './watchdog.ts';

/** All that a request may use of its account. */
export interface RequestContext {
  readonly settings: AccountSettings;
  readonly limits: Limits;
  /** One for each subsite, with its token. The default subsite's comes first. */
  readonly judges: TokenJudge[];
  readonly health: ApiHealth;
  readonly speed: ApiSpeed;
  readonly retryBudget: RetryBudget;
  readonly api: Destination;
  readonly callApi: CallApi;
  readonly pacer: Pacer | undefined;
  readonly slots: ConnectionSlots;
  readonly watchdog: Watchdog;
  readonly inFlight: InFlight;
  readonly memory: MemoryBudget;
  readonly pressure: MemoryPressure;
  readonly clock: Clock;
  readonly events: RequestEvents;
  /** Undefined when tracing is off. */
  readonly spans: Spans | undefined;
  random(): number;
  /** Told of the bytes of bodies as they pass. */
  onBytes?(count: number): void;
}

/** What a span reads of an `Attempt`. */
export interface TracedCall {
  readonly outcome: Promise<Outcome>;
  readonly answer: IncomingMessage | undefined;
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
  /** `isAnswered` is false when the app hung up before there was a status. */
  end(record: FinishedRequest, isAnswered: boolean): void;
}

/** One request of the app's, filled in as it goes. Express hands it from step to step as `res.locals.record`. */
export interface RequestRecord extends FinishedRequest {
  readonly trace: RequestTrace | undefined;
}
