import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from './seeded.ts';
import type { Simulator } from './simulator.ts';

export const FORBIDDEN_DOCUMENT = 'forbidden';
const SHARE_OF_CALLS = 0.005;

/** The faults of one bad deployment at the vendor. Times are in seconds. */
interface FaultBurst {
  revokes?: true;
  tokenFails?: number;
  apiFails?: number;
  portCloses?: number;
}

const FAULT_BURSTS: FaultBurst[] = [
  { revokes: true },
  { revokes: true, tokenFails: 0.8 },
  { apiFails: 1.2 },
  { revokes: true, portCloses: 0.6 },
  { revokes: true, apiFails: 0.8, tokenFails: 1 },
];

/** Has the simulator fail a few calls all the time, and fail in several ways at once every four to five seconds. */
export async function runStorm(simulator: Simulator, signal: AbortSignal, tell: (what: string) => void): Promise<void> {
  const { behaviour } = simulator;
  const random = seeded(behaviour.seed);
  const failFor = (call: 'tokenStatus' | 'apiStatus', status: number, seconds: number): void => {
    behaviour[call] = status;
    setTimeout(() => Object.assign(behaviour, { [call]: null }), seconds * 1000).unref();
  };
  Object.assign(behaviour, { errorShare: SHARE_OF_CALLS, resetShare: SHARE_OF_CALLS, forbidden: [FORBIDDEN_DOCUMENT] });

  for (let round = 0; await sleep(4000 + 1000 * random(), true, { signal }).catch(() => false); round++) {
    const { revokes, tokenFails, apiFails, portCloses } = FAULT_BURSTS[round % FAULT_BURSTS.length] as FaultBurst;
    if (revokes) simulator.tokens.revoke();
    if (apiFails) failFor('apiStatus', 503, apiFails);
    if (tokenFails) failFor('tokenStatus', 500, tokenFails);
    if (portCloses) simulator.closePort(portCloses);
    const faults = [
      revokes && 'all tokens are revoked',
      apiFails && `the API answers 503 for ${apiFails}s`,
      tokenFails && `/token answers 500 for ${tokenFails}s`,
      portCloses && `the port is closed for ${portCloses}s`,
    ];
    tell(faults.filter(Boolean).join(', and '));
  }
}
