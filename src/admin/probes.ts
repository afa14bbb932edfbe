import type { AccountSettings } from '../config/settings.ts';
import type { AccountView, SidecarView, SubsiteView } from './view.ts';

/** After this long, LI_START_WITHOUT_TOKEN decides whether the lack of a token still holds up the pod's start. */
const STARTUP_GRACE = 10_000;

/** Each probe returns what stands in its way, or undefined when it passes. */

export function startupFailure({ accounts, clock, startedAt }: SidecarView): string | undefined {
  const isInGrace = clock.now() - startedAt < STARTUP_GRACE;
  const holdsUp = ({ tokenManager }: SubsiteView, { startWithoutToken }: AccountSettings): boolean => {
    const mayStart = { always: true, outage: !tokenManager.wasRejected, never: false }[startWithoutToken];
    return !tokenManager.hasHadToken && (isInGrace || !mayStart);
  };
  return firstFailure(accounts, holdsUp, isInGrace);
}

export function readinessFailure({ accounts, isStopping }: SidecarView): string | undefined {
  if (isStopping) return 'The sidecar is stopping.';
  return firstFailure(accounts, ({ tokenState }) => tokenState !== 'valid', true);
}

/** Only the default subsite of an account needs a token. For the others, it is enough that a token call has ended. */
function firstFailure(
  accounts: readonly AccountView[],
  lacksToken: (validity: SubsiteView, settings: AccountSettings) => boolean,
  awaitOthers: boolean,
): string | undefined {
  for (const { settings, subsites } of accounts) {
    const isPending = ({ tokenManager }: SubsiteView): boolean =>
      awaitOthers && !tokenManager.hasHadToken && !tokenManager.failure;
    const tokenManager = subsites.find((each, index) =>
      index === 0 ? lacksToken(each, settings) : isPending(each),
    )?.tokenManager;
    if (!tokenManager) continue;
    const why = tokenManager.failure
      ? `${tokenManager.failure.message} ${tokenManager.failure.advice}`
      : 'The token call is under way.';
    return `Account ${settings.name} has no token for subsite ${tokenManager.subsite}. ${why}`;
  }
  return undefined;
}
