import { checkRedis } from '../../../src/commands/check-redis.ts';
import { loadSettings } from '../../../src/config/load.ts';
import { tempFile } from '../../support/files.js';
import { call } from '../../support/http.js';
import { SIMULATOR_CREDENTIALS } from '../../support/processes.js';
import { runSidecar } from '../../support/sidecar.js';
import { scriptedApi } from '../../support/upstreams.js';
import { until } from '../../support/wait.js';

/** A rate limit that is used up for the rest of the test, and refuses at once from then on. */
export const FIVE_A_MINUTE = { LI_RATE_LIMIT: '5/min', LI_QUEUE_TIMEOUT: '1s' };
/** Pacing that uses Redis for every request and holds none back. */
export const AMPLE = { LI_RATE_LIMIT: '1000/s' };
export const SHARED = { logins: 1, requests: 5 };

/** Sends five requests through each replica, and tells what the API has seen in all. */
export async function spend(api, replicas) {
  for (let round = 0; round < 5; round++) for (const { url } of replicas) await call(url);
  return { logins: api.tokenCalls.length, requests: api.requests.length };
}

/** Starts a replica for each URL, one after another, in front of one API. */
export async function startReplicas(urls, env, upstream) {
  const api = upstream ?? (await scriptedApi());
  const replicas = [];
  for (const LI_REDIS_URL of urls) replicas.push(await runSidecar(api, { ...env, LI_REDIS_URL }));
  return { api, replicas };
}

/** What the API sees of replicas that each try to use up a rate limit of five. */
export async function usageOf(urls, env) {
  const { api, replicas } = await startReplicas(urls, { ...FIVE_A_MINUTE, ...env });
  return spend(api, replicas);
}

export async function gaugesAre(value, replicas) {
  for (const replica of replicas) await until(async () => (await replica.metric('redis_up')) === value, 30_000);
}

/** Revokes the token under all replicas, and tells how many logins it took for each to be served again. */
export async function loginsAfterRevocation(simulator, replicas) {
  const before = simulator.counts.tokenCalls;
  simulator.tokens.revoke();
  for (const { url } of replicas) await until(async () => (await call(`${url}/search`)).status === 200);
  return simulator.counts.tokenCalls - before;
}

/** The lines that `check` prints about Redis. */
export async function findings(LI_REDIS_URL, env) {
  const settings = { ...SIMULATOR_CREDENTIALS, ...AMPLE, LI_UPSTREAM_URL: 'http://127.0.0.1:1', LI_REDIS_URL, ...env };
  const found = await checkRedis(await loadSettings([], settings));
  return found.map(({ outcome, detail }) => `${outcome} ${detail}`).join('\n');
}

/** The settings that trust a certificate, and show it as the client's own. */
export function withCertificate({ file, key }) {
  return { LI_CA_FILE: file, LI_REDIS_CERT_FILE: file, LI_REDIS_KEY_FILE: tempFile('key.pem', key) };
}
