import { once } from 'node:events';
import type { Line } from '../../queue/request-queue.ts';
import { metStaleConnection, type Outcome, statusOf } from '../../retry/outcome.ts';
import { isGood } from '../../retry/token-tester.ts';
import type { TokenJudge } from '../../retry/token-validity.ts';
import type { RequestEvents } from '../../telemetry/request-events.ts';
import type { Spans } from '../../telemetry/request-record.ts';
import { errorIdOf } from '../../token/error-id.ts';
import type { Token } from '../../token/token.ts';
import { type Clock, within } from '../../util/clock.ts';
import { Problem } from '../../util/problem.ts';
import type { Credentials } from '../../util/secret.ts';
import { VERSION } from '../../util/version.ts';
import type { Attempt, StartAttempt } from './attempt.ts';

/** The longest wait for a connection, and then for the answer to begin. */
const TIME_LIMIT = 10_000;
/** Requests on other routes wait for a test call, and a pause on its own route must not hold them up for long. */
const LONGEST_PAUSE = 2000;
/** The body is read for this long, so that its connection can be used again, and for the id of a failure. */
const BODY_TIME = 250;

export const TEST_FIELDS = { Accept: 'application/json', 'User-Agent': `li-token-proxy/${VERSION}` };

interface TestCall {
  target: string;
  route: string;
  judge: TokenJudge;
  token: Token;
  /** It stands in line where a request of this arrival would. */
  arrivedAt: number;
}

export interface TestCallParts {
  readonly settings: Credentials & { queueTimeout: number };
  readonly line: Line;
  readonly startAttempt: StartAttempt;
  readonly clock: Clock;
  readonly events: Pick<RequestEvents, 'testCall'>;
  readonly spans: Spans | undefined;
}

/** Makes the GET that `TokenTester` has asked for. No app waits for its answer. */
export async function sendTestCall(call: TestCall, parts: TestCallParts): Promise<Outcome> {
  const outcome = await send(call, parts);
  return metStaleConnection(outcome) ? send(call, parts) : outcome;
}

async function send({ target, route, judge, token, arrivedAt }: TestCall, parts: TestCallParts): Promise<Outcome> {
  const { settings, line, startAttempt, clock, events, spans } = parts;
  const times = {
    arrivedAt,
    deadline: arrivedAt + settings.queueTimeout,
    connectionDeadline: clock.now() + TIME_LIMIT,
  };
  const turn = await line.join({ priority: 'normal', route, ...times, longestPause: LONGEST_PAUSE }).outcome;
  if (!turn || turn instanceof Problem) return { kind: 'abandoned' };

  const outgoing = { method: 'GET', target, framing: {}, fields: Object.entries(TEST_FIELDS).flat(), judge };
  const attempt = startAttempt(outgoing, turn, { token });
  spans?.testCall(judge.keeper.subsite, attempt);
  if (!(await within(clock, TIME_LIMIT, attempt.outcome))) attempt.close();
  const outcome = await attempt.outcome;
  events.testCall(resultOf(outcome));

  const reading = readAndClose(attempt, clock);
  if (outcome.kind !== 'answered' || statusOf(outcome) < 500) return outcome;
  const errorId = errorIdOf(await reading, attempt.answer?.headers ?? {}, { settings, token, path: target });
  return { ...outcome, errorId };
}

async function readAndClose(attempt: Attempt, clock: Clock): Promise<Buffer | undefined> {
  const { answer } = attempt;
  attempt.putAside();
  if (answer && !attempt.isClosed) await within(clock, BODY_TIME, once(answer, 'end')).catch(() => {});
  const body = attempt.takeBack();
  attempt.close();
  return body;
}

function resultOf(outcome: Outcome): 'served' | 'refused' | 'unclear' {
  if (outcome.kind === 'refused') return 'refused';
  return isGood(outcome) ? 'served' : 'unclear';
}
