import { SHOWN_FOR } from '../telemetry/request-events.ts';
import { RECENT } from '../telemetry/route-health.ts';
import { type AccountFinding, isOnTheWay } from './finding.ts';
import type { AccountView, SidecarView, SubsiteView } from './view.ts';

/** So many tokens that die early within five minutes are no accident. */
const CANCELLED_TOKENS = 5;
const AWAIT_THE_CALL = {
  cause: 'The token call is under way.',
  advice: 'Wait for the token call, which ends within LI_TOKEN_TIMEOUT.',
};
const PREVIOUS_CLIENT = 'still uses the token of the previous client id';

export function tokenFindings(
  { subsites }: AccountView,
  { startedAt, redis }: SidecarView,
  now: number,
): AccountFinding[] {
  return subsites.flatMap((subsite, index) => [
    ...renewalFindings(subsite, index === 0, startedAt, now),
    ...cancellationFindings(subsite, redis?.isUp === true, now),
  ]);
}

/** While the API serves one subsite, it is not failing, although it may refuse every token of another. */
export function refusalFindings({ health, subsites }: AccountView, now: number): AccountFinding[] {
  return subsites.flatMap(({ tokenManager: { subsite, failure }, allTokensRefused: refusal }) => {
    if (!refusal || now - refusal.refusedAt > SHOWN_FOR || failure || health.state === 'failing') return [];
    return {
      part: 'credentials',
      severity: 'degraded',
      affectsApp: true,
      topic: 'api',
      what: `The API has been refusing every token for subsite ${subsite}`,
      since: refusal.since,
      cause: 'The test call is refused too.',
      advice: 'Check that the subscription covers that subsite.',
    };
  });
}

function renewalFindings(view: SubsiteView, isDefault: boolean, startedAt: number, now: number): AccountFinding[] {
  const { tokenManager, tokenState } = view;
  const { subsite, failure, failingFor, usesPreviousClient, usableUntil = startedAt } = tokenManager;
  const affectsApp = tokenState !== 'valid';
  const facts = { severity: isDefault && affectsApp ? 'down' : 'degraded', affectsApp, topic: 'token' } as const;
  if (!failure && affectsApp) {
    const what = `Subsite ${subsite} has been waiting for a token`;
    return [{ ...facts, part: 'vendor', what, since: Math.min(now, usableUntil), ...AWAIT_THE_CALL }];
  }
  if (!failure) {
    const what = `Subsite ${subsite} ${PREVIOUS_CLIENT}`;
    if (!usesPreviousClient) return [];
    return [{ part: 'credentials', severity: 'notice', what, since: undefined, ...AWAIT_THE_CALL }];
  }
  const inHand = {
    valid: usesPreviousClient ? PREVIOUS_CLIENT : 'is on its last token',
    refused: 'has only a token that the API refuses',
    none: 'has no token',
  };
  const why = failure.rejected
    ? 'the vendor has been rejecting the credentials'
    : `the token endpoint has been ${isOnTheWay(failure) ? 'out of reach' : 'failing'}`;
  const what = `Subsite ${subsite} ${inHand[tokenState]}, as ${why}`;
  const part = failure.rejected ? 'credentials' : 'vendor';
  return [{ ...facts, part, what, since: now - failingFor, cause: failure.message, advice: failure.advice }];
}

function cancellationFindings(
  { tokenManager, renewals }: SubsiteView,
  isShared: boolean,
  now: number,
): AccountFinding[] {
  const recent = renewals.helpedTimes.filter((at) => now - at < RECENT);
  if (recent.length < CANCELLED_TOKENS) return [];
  const what = `The API keeps cancelling the tokens of subsite ${tokenManager.subsite}, and each costs a login`;
  const cause = 'It may cancel a token when it issues the next, and something else logs in with the same credentials.';
  const advice = isShared
    ? 'Find the program or replica that logs in without this Redis.'
    : 'If there are several replicas, share the token through Redis with LI_REDIS_URL.';
  return [{ part: 'credentials', severity: 'notice', what, since: undefined, cause, advice }];
}
