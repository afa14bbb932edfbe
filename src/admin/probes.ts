import type { AccountSettings } from '../config/settings.ts';
import type { AccountView, SidecarView, SubsiteView } from './view.ts';

/** After this long, LI_START_WITHOUT_TOKEN decides whether the lack of a token still holds up the pod's start. */
const STARTUP_GRACE = 10_000;

/** Each probe returns what stands in its way, or undefined when it passes. */

export function startupObstacle({ accounts, clock, startedAt }: SidecarView): string | undefined {
  const isPatient = clock.now() - startedAt < STARTUP_GRACE;
  const holdsUp = ({ keeper }: SubsiteView, { startWithoutToken }: AccountSettings): boolean => {
    const mayStart = { always: true, outage: !keeper.wasRejected, never: false }[startWithoutToken];
    return !keeper.hasHadToken && (isPatient || !mayStart);
  };
  return firstObstacle(accounts, holdsUp, isPatient);
}

export function readinessObstacle({ accounts, isStopping }: SidecarView): string | undefined {
  if (isStopping) return 'The sidecar is stopping.';
  return firstObstacle(accounts, ({ tokenState }) => tokenState !== 'valid', true);
}

/** Only the default subsite of an account needs a token. For the others, it is enough that a token call has ended. */
function firstObstacle(
  accounts: readonly AccountView[],
  lacksToken: (judge: SubsiteView, settings: AccountSettings) => boolean,
  awaitOthers: boolean,
): string | undefined {
  for (const { settings, judges } of accounts) {
    const isPending = ({ keeper }: SubsiteView): boolean => awaitOthers && !keeper.hasHadToken && !keeper.failure;
    const keeper = judges.find((each, index) => (index === 0 ? lacksToken(each, settings) : isPending(each)))?.keeper;
    if (!keeper) continue;
    const why = keeper.failure ? `${keeper.failure.message} ${keeper.failure.advice}` : 'The token call is under way.';
    return `Account ${settings.name} has no token for subsite ${keeper.subsite}. ${why}`;
  }
  return undefined;
}
