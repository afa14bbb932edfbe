import type { ClientRequest } from 'node:http';
import type { Destination } from '../../upstream/destinations.ts';
import { basePathOf } from '../../util/hosts.ts';
import { VERSION } from '../../util/version.ts';
import type { Call, CallListener } from './attempt.ts';
import { injectBearer } from './inject-bearer.ts';

const HEADERS = { Accept: 'application/json', 'User-Agent': `li-token-proxy/${VERSION}` };

/** A GET that no app has asked for, and that so does not pass through the proxy. It still needs its token and `end()`. */
export function ownGet({ url, agent }: Destination, path: string, signal?: AbortSignal): ClientRequest {
  return agent.request({ path: basePathOf(url) + path, headers: HEADERS, signal });
}

/** Sends such a GET as an attempt. */
export function sendOwnGet(api: Destination, path: string, listener: CallListener): Call {
  const request = ownGet(api, path)
    .on('socket', () => listener.onSocket(request, (token, subsite) => injectBearer(request, token, subsite)))
    .on('response', (response) => listener.onResponse(response.on('error', (error) => listener.onError(error))))
    .on('error', (error) => listener.onError(error));
  return { cancel: () => request.destroy() };
}
