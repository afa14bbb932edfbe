import type { ServerResponse } from 'node:http';
import type { ServerOptions } from 'node:https';
import type { Stream } from 'node:stream';
import type { Request } from 'express';
import { createProxyMiddleware, proxyEventsPlugin } from 'http-proxy-middleware';
import type { Destination } from '../../upstream/destinations.ts';
import { basePathOf } from '../../util/hosts.ts';
import type { Limits } from '../../util/limits.ts';
import { connectionHeaderFor, setRequestHeaders } from '../headers/headers.ts';
import type { Call, CallListener } from './attempt.ts';
import { injectBearer } from './inject-bearer.ts';

export type ProxyRequest = (req: Request, listener: CallListener) => Call;

/**
 * Sends the app's request to the API with http-proxy-middleware, once for each attempt. This is the only file that knows
 * that library: read it first when you upgrade it or httpxy. fidelity.test.js and streaming.test.js guard what it assumes.
 */
export function proxyMiddleware({ url, agent }: Destination, limits: Limits): ProxyRequest {
  const basePath = basePathOf(url);
  const listenerOf = (res: unknown): CallListener => (res as AttemptResponse).listener;

  const middleware = createProxyMiddleware({
    target: new URL(url.origin),
    changeOrigin: true,
    // As part of the target, the base path would swallow the app's closing slash.
    pathRewrite: (_path, req) => basePath + (req as Request).originalUrl,
    agent,
    // Despite its name, this is what the options of every outgoing request start from.
    ssl: { maxHeaderSize: limits.headerBytes } as ServerOptions,
    // The library would pipe the body only once. request-body.ts sends it, and keeps a copy for a retry.
    buffer: { pipe() {} } as unknown as Stream,
    // It would pass on every response, also a 401 that a new token mends. relay.ts passes on the last one.
    selfHandleResponse: true,
    // The default plugins answer errors themselves, and log the URL.
    ejectPlugins: true,
    plugins: [proxyEventsPlugin],
    on: {
      // `Attempt.onSocket` picks the token once there is a connection, and calls back with it.
      proxyReq: (proxyReq, req, res) =>
        listenerOf(res).onSocket(proxyReq, (token, subsite) => {
          setRequestHeaders(proxyReq, req);
          injectBearer(proxyReq, token, subsite);
          proxyReq.setHeader('Connection', connectionHeaderFor(req));
        }),
      proxyRes: (proxyRes, _req, res) => listenerOf(res).onResponse(proxyRes),
      error: (error, _req, res) => listenerOf(res).onError(error),
      // The same, once the app's connection has begun to close.
      econnreset: (error, _req, res) => listenerOf(res).onError(error),
    },
  });

  return (req, listener) => {
    // The library drops a request whose path does not parse as a URL, such as `//`. `pathRewrite` puts the path back.
    req.url = '/';
    // Node has answered this itself. With it, the library would send the headers without a `proxyReq` event.
    if (req.headers.expect) delete req.headers.expect;
    // Each attempt adds a listener.
    req.setMaxListeners(0);
    const res = new AttemptResponse(listener);
    void middleware(req, res as unknown as ServerResponse, (error) => listener.onError(error));
    return res;
  };
}

/**
 * What the library gets in place of the app's response. It destroys its response when the API's breaks off, and a 401
 * that is abandoned for a retry must not cut the app off.
 */
class AttemptResponse implements Call {
  readonly listener: CallListener;
  readonly #onClose: (() => void)[] = [];

  constructor(listener: CallListener) {
    this.listener = listener;
  }

  /** Of the events that the library listens for, only 'close' ever comes. */
  on(event: string, listener: () => void): void {
    if (event === 'close') this.#onClose.push(listener);
  }

  /** The library takes this for the app's hang-up. */
  cancel(): void {
    for (const listener of this.#onClose) listener();
  }

  /** The library calls this when the API's response breaks off. */
  destroy(error: unknown = { code: 'ECONNRESET' }): void {
    this.listener.onError(error);
  }
}
