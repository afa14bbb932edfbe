import type { IncomingMessage } from 'node:http';
import type { AccountSettings } from '../config/settings.ts';
import { type TokenCallTrace, TokenEndpoint } from '../token/endpoint.ts';
import { secretsOf } from '../token/error-id.ts';
import { type Token, TokenFailure } from '../token/token.ts';
import type { Destination } from '../upstream/destinations.ts';
import { type ConnectStage, STEPS, type Step } from '../upstream/network-fault.ts';
import { systemClock } from '../util/clock.ts';
import { formatExactly } from '../util/duration.ts';
import { quoteResponse } from './check-quote.ts';
import type { Report, StepResult } from './check-report.ts';

/** Fetches a token as the sidecar would, and reports each step up to the one that fails. */
export async function checkToken(
  settings: AccountSettings,
  subsite: string,
  destination: Destination,
  report: Report,
): Promise<Token | undefined> {
  const { origin, pathname, protocol } = destination.url;
  const where = { account: settings.name, subsite, call: `POST ${origin}${pathname}` };
  report.say(`\nAccount ${settings.name}, subsite ${subsite}: ${where.call}`);

  let isAssumed = false;
  const endedAt = new Map<Step, number>();
  const mark = (stage: ConnectStage): unknown => endedAt.set(stage === 'tunnel' ? 'TCP' : stage, performance.now());
  destination.agent.connector.on('passed', mark);
  let last = performance.now();
  const onAssumedLifetime = (): void => {
    isAssumed = true;
  };
  let said: Pick<StepResult, 'headers'> = {};
  const responded = ({ headers }: IncomingMessage): void => {
    // The failure's own text has the message and any redirect.
    said = { headers: quoteResponse(headers, undefined, secretsOf({ settings })).headers };
  };
  const traceCall = (): TokenCallTrace => ({ responded, resent() {}, end() {} });
  const endpoint = new TokenEndpoint({
    destination,
    subsite,
    settings,
    clock: systemClock,
    onAssumedLifetime,
    traceCall,
  });
  const result = await endpoint.obtain().catch(TokenFailure.from);
  destination.agent.connector.off('passed', mark);
  const end = performance.now();
  endedAt.set('answer', end);

  for (const step of STEPS.filter((each) => each !== 'TLS' || protocol === 'https:')) {
    if (result instanceof TokenFailure && result.step === step) {
      const { message: detail, advice } = result;
      report.add({
        step,
        outcome: 'failed',
        durationMs: end - last,
        ...where,
        detail,
        ...(!result.rejected && said),
        advice,
      });
      return undefined;
    }
    // A step that was not needed takes no time: DNS for an address, or TCP and TLS on a connection that is reused.
    const ended = Math.max(endedAt.get(step) ?? 0, last);
    const lifetimeSeconds = step === 'credentials' && 'lifetime' in result ? result.lifetime / 1000 : undefined;
    report.add({ step, outcome: 'ok', durationMs: ended - last, ...where, lifetimeSeconds });
    last = ended;
  }
  if (result instanceof TokenFailure) throw result;
  if (isAssumed)
    report.note('lifetime', 'warning', 'The response has no expires_in, so the lifetime is assumed.', where);
  report.say(`Got a token that lives ${formatExactly(result.lifetime)}.`);
  return result;
}
