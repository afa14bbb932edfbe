import { metStaleConnection, type Outcome } from '../recovery/outcome.ts';
import { isGood } from '../recovery/test-calls.ts';
import type { TokenJudge } from '../recovery/token-judge.ts';
import { within } from '../time/clock.ts';
import type { Token } from '../token/token.ts';
import { VERSION } from '../version.ts';
import { Attempt } from './attempt.ts';
import type { RequestContext } from './context.ts';

/** The longest wait for a connection, and then for the answer to begin. */
const TIME_LIMIT = 10_000;
/** The body says nothing, and is read for this long only so that its connection can be used again. */
const BODY_TIME = 250;

export const TEST_FIELDS = { Accept: 'application/json', 'User-Agent': `li-token-proxy/${VERSION}` };

/** A GET of `target` with `token`. It queues and connects as a replay does, and no app waits for its answer. */
export async function testCall(
  { target, judge, token, arrivedAt }: { target: string; judge: TokenJudge; token: Token; arrivedAt: number },
  context: RequestContext,
): Promise<Outcome> {
  const { pacer, clock, events, spans } = context;
  const outgoing = { method: 'GET', target, framing: {}, fields: Object.entries(TEST_FIELDS).flat(), judge };

  const send = async (): Promise<Outcome> => {
    const permit = await pacer?.join(arrivedAt).outcome;
    if (typeof permit === 'number') return { kind: 'abandoned' };
    if (!(await takeSlot(context))) {
      permit?.over();
      return { kind: 'abandoned' };
    }
    const attempt = new Attempt(outgoing, context, permit, token);
    spans?.testCall(judge.keeper.subsite, attempt);
    if (!(await within(clock, TIME_LIMIT, attempt.outcome))) attempt.close();
    attempt.putAside();
    clock.after(attempt.answer?.complete ? 0 : BODY_TIME, () => attempt.close());
    const outcome = await attempt.outcome;
    events.testCall(resultOf(outcome));
    return outcome;
  };

  const outcome = await send();
  return metStaleConnection(outcome) ? send() : outcome;
}

/** False when no connection came free in time, or the sidecar has stopped. */
async function takeSlot({ slots, clock, inFlight }: RequestContext): Promise<boolean> {
  if (inFlight.isDraining && inFlight.count === 0) return false;
  if (slots.take()) return true;
  return new Promise((resolve) => {
    const end = (isGranted: boolean): void => {
      cancel();
      slots.leave(end);
      resolve(isGranted);
    };
    const cancel = clock.after(TIME_LIMIT, () => end(false));
    slots.join(end, true);
  });
}

function resultOf(outcome: Outcome): 'served' | 'refused' | 'unclear' {
  if (outcome.kind === 'refused') return 'refused';
  return isGood(outcome) ? 'served' : 'unclear';
}
