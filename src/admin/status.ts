import { hostname } from 'node:os';
import { COMMIT, VERSION } from '../util/version.ts';
import { accountStatus, iso } from './account-status.ts';
import type { Part, Severity } from './finding.ts';
import { findingsOf } from './findings.ts';
import { readinessFailure } from './probes.ts';
import { type FindingStatus, summaryOf } from './summary.ts';
import type { SidecarView } from './view.ts';

export type Status = ReturnType<typeof statusOf>;
type Health = 'healthy' | 'degraded' | 'down' | 'stopping';
export type PartState = Severity | 'ok' | 'unknown' | 'off';
type Parts = Record<Part, PartState>;

/** The response of `/status`. Times are ISO 8601. */
export function statusOf(view: SidecarView) {
  const { clock, startedAt } = view;
  const toWall = clock.wall() - clock.now();
  const findings = findingsOf(view).map(({ since, ...finding }) => ({
    ...finding,
    since: since === undefined ? null : iso(since + toWall),
  }));
  const health = healthOf(view, findings);
  const time = iso(clock.wall());
  const accounts = view.accounts.map((account, index) => accountStatus(account, view.proxies[index]?.url, toWall));
  const isServing = accounts.some(
    ({ api, lastRequestFailed }) => api.state === 'ok' && api.overdue === 0 && !lastRequestFailed,
  );
  return {
    health,
    summary: summaryOf({ health, findings, accounts, time }),
    /** The app's requests are failing. `degraded` alone may also mean that only renewals or Redis fail. */
    appAffected: findings.some(({ affectsApp }) => affectsApp),
    parts: partsOf(view, findings, isServing),
    findings,
    version: VERSION,
    commit: COMMIT,
    /** In Kubernetes, the pod's name. */
    host: hostname(),
    time,
    startedAt: iso(startedAt + toWall),
    redis: view.redis ? (view.redis.isUp ? 'up' : 'down') : 'off',
    accounts,
  } as const;
}

function healthOf(view: SidecarView, findings: FindingStatus[]): Health {
  if (readinessFailure(view)) return view.isStopping ? 'stopping' : 'down';
  return findings.some(({ severity }) => severity !== 'notice') ? 'degraded' : 'healthy';
}

/** A part without a finding is `ok` only if it has been seen to work. */
function partsOf({ accounts, redis }: SidecarView, findings: FindingStatus[], isServing: boolean): Parts {
  const stateOf = (part: Part, isSeen: boolean): PartState =>
    findings.find((finding) => finding.part === part)?.severity ?? (isSeen ? 'ok' : 'unknown');
  const hasBeenCalled = accounts.some(
    ({ events: { totals, outcomes }, inFlight }) => inFlight.count + outcomes.totals.received + totals.localLogins > 0,
  );
  const areAccepted = accounts.every(({ subsites }) =>
    subsites.every(({ tokenManager }) => tokenManager.hasHadToken && !tokenManager.wasRejected),
  );
  return {
    app: stateOf('app', hasBeenCalled),
    sidecar: stateOf('sidecar', true),
    credentials: stateOf('credentials', areAccepted),
    redis: redis ? stateOf('redis', true) : 'off',
    vendor: stateOf('vendor', isServing),
  };
}
