import { once } from 'node:events';
import type { RequestQueue } from '../../queue/request-queue.ts';
import { metStaleConnection, type Outcome, statusOf } from '../../retry/outcome.ts';
import { isGood } from '../../retry/token-tester.ts';
import type { TokenValidity } from '../../retry/token-validity.ts';
import type { RequestEvents } from '../../telemetry/request-events.ts';
import type { Spans } from '../../telemetry/request-record.ts';
import { errorIdOf } from '../../token/error-id.ts';
import type { Token } from '../../token/token.ts';
import { type Clock, sleep, within } from '../../util/clock.ts';
import { Problem } from '../../util/problem.ts';
import type { Credentials } from '../../util/secret.ts';
import type { Attempt, Call, CallListener, StartAttempt } from './attempt.ts';

/** The longest wait for the response to begin. */
const TIME_LIMIT = 10_000;
/**
 * Refused requests wait for the test call, and a dead token is not renewed meanwhile. Without a permit the token is
 * judged by other calls, so those that are under way get a moment to end.
 */
const PERMIT_WAIT = { longest: 2000, shortest: 500 };
/** The body is read for this long, so that its connection can be used again, and for the id of a failure. */
const BODY_TIME = 250;

interface TestCall {
  path: string;
  route: string;
  validity: TokenValidity;
  token: Token;
  /** It queues where a request of this arrival would. */
  arrivedAt: number;
}

interface TestCallDependencies {
  readonly settings: Credentials;
  readonly queue: RequestQueue;
  readonly startAttempt: StartAttempt;
  get(path: string, listener: CallListener): Call;
  readonly clock: Clock;
  readonly events: Pick<RequestEvents, 'testCall'>;
  readonly spans: Spans | undefined;
}

/** Makes the GET that `TokenTester` has asked for. No app waits for its response. */
export async function sendTestCall(call: TestCall, deps: TestCallDependencies): Promise<Outcome> {
  const outcome = await send(call, deps);
  return metStaleConnection(outcome) ? send(call, deps) : outcome;
}

async function send(
  { path, route, validity, token, arrivedAt }: TestCall,
  deps: TestCallDependencies,
): Promise<Outcome> {
  const { settings, queue, startAttempt, get, clock, events, spans } = deps;
  const askedAt = clock.now();
  const deadline = askedAt + PERMIT_WAIT.longest;
  const permit = await queue.enqueue({ priority: 'normal', route, arrivedAt, deadline, connectionDeadline: deadline })
    .outcome;
  if (!permit || permit instanceof Problem) {
    await sleep(clock, askedAt + PERMIT_WAIT.shortest - clock.now());
    return { kind: 'no permit' };
  }

  const outgoing = { send: (listener: CallListener) => get(path, listener), validity };
  const attempt = startAttempt(outgoing, permit, { token });
  spans?.testCall(validity.tokenManager.subsite, attempt);
  if (!(await within(clock, TIME_LIMIT, attempt.outcome))) attempt.close();
  const outcome = await attempt.outcome;
  events.testCall(resultOf(outcome));

  const reading = readAndClose(attempt, clock);
  if (outcome.kind !== 'responded' || statusOf(outcome) < 500) return outcome;
  const errorId = errorIdOf(await reading, attempt.response?.headers ?? {}, { settings, token, path });
  return { ...outcome, errorId };
}

async function readAndClose(attempt: Attempt, clock: Clock): Promise<Buffer | undefined> {
  const { response } = attempt;
  attempt.bufferResponse();
  if (response && !attempt.isClosed) await within(clock, BODY_TIME, once(response, 'end')).catch(() => {});
  const body = attempt.takeBuffered();
  attempt.close();
  return body;
}

function resultOf(outcome: Outcome): 'served' | 'refused' | 'unclear' {
  if (outcome.kind === 'refused') return 'refused';
  return isGood(outcome) ? 'served' : 'unclear';
}
