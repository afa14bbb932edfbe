import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Environment } from '../config/layers.ts';
import { loadAdminAddress } from '../config/load.ts';
import { type Address, localUrl } from '../util/address.ts';
import { codeOf } from '../util/error-code.ts';
import { ExitError } from '../util/exit-error.ts';
import { readText } from '../util/read-body.ts';
import { readFlags, WAIT_FLAGS } from './flags.ts';

const REPLY_TIMEOUT = 5000;
const POLL_INTERVAL = 100;

export async function wait(args: string[], env: Environment): Promise<number> {
  const { own, flags, problems } = readFlags(args, WAIT_FLAGS);
  const address = await loadAdminAddress(flags, env, problems);

  const deadline = performance.now() + own.timeout;
  while (true) {
    const { status, text } = await callAdmin(address, 'GET', '/startupz');
    if (status === 200) return 0;
    if (performance.now() >= deadline) throw new ExitError(1, `The sidecar has not started. ${text}`);
    await sleep(POLL_INTERVAL);
  }
}

export async function stop(args: string[], env: Environment): Promise<number> {
  const { flags, problems } = readFlags(args, {});
  const address = await loadAdminAddress(flags, env, problems);
  const { status, text } = await callAdmin(address, 'POST', '/quitquitquit');
  if (status !== 200) throw new ExitError(1, `The sidecar was not stopped. ${text}`);
  return 0;
}

/** Calls the admin port of the sidecar on this host. Without a response, the status is 0. */
async function callAdmin(address: Address, method: string, path: string): Promise<{ status: number; text: string }> {
  const url = localUrl(address);
  try {
    const call = request(url + path, { method, agent: false, signal: AbortSignal.timeout(REPLY_TIMEOUT) }).end();
    call.on('error', () => {});
    const [response] = (await once(call, 'response')) as [IncomingMessage];
    return { status: response.statusCode ?? 0, text: (await readText(response, 4096))?.trim() ?? '' };
  } catch (error) {
    return {
      status: 0,
      text: `No sidecar answers at ${url} (${codeOf(error)}). Check that it runs, and LI_ADMIN_LISTEN.`,
    };
  }
}
