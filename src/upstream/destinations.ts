import { type Clock, systemClock } from '../util/clock.ts';
import type { Rotating } from '../util/secret.ts';
import { tlsContextOf } from '../util/tls-context.ts';
import { bypassesProxy } from './no-proxy.ts';
import { Pool } from './pool.ts';

interface Network {
  caFile: Rotating<string[]> | undefined;
  httpsProxy: Rotating | undefined;
  noProxy: string[] | undefined;
  connectTimeout: number;
}

/** A URL and the pool of connections to its origin. */
export interface Destination {
  url: URL;
  agent: Pool;
}

export type Destinations = Record<'api' | 'token', Destination>;

/** Token calls and API calls share one pool when they share an origin, so the first request finds it warm. */
export function connectTo(apiUrl: URL, tokenUrl: URL, network: Network, clock: Clock = systemClock): Destinations {
  const { caFile, httpsProxy, noProxy = [], connectTimeout } = network;
  const trust = tlsContextOf({ ca: caFile });
  const poolFor = (url: URL): Pool => {
    const isProxied = httpsProxy && url.protocol === 'https:' && !bypassesProxy(url, noProxy);
    const proxy = isProxied ? new URL(httpsProxy.current.reveal()) : undefined;
    return new Pool({ url, proxy, trust, connectTimeout, clock });
  };
  const agent = poolFor(apiUrl);
  const tokenAgent = tokenUrl.origin === apiUrl.origin ? agent : poolFor(tokenUrl);
  return { api: { url: apiUrl, agent }, token: { url: tokenUrl, agent: tokenAgent } };
}
