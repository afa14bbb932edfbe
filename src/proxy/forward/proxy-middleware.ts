import type { ClientRequest, IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { ServerOptions } from 'node:https';
import type { Stream } from 'node:stream';
import { createProxyMiddleware, proxyEventsPlugin } from 'http-proxy-middleware';
import type { Destination } from '../../upstream/destinations.ts';
import { basePathOf } from '../../util/hosts.ts';
import type { Limits } from '../../util/limits.ts';

/**
 * The only file that knows http-proxy-middleware. Read it first when you upgrade that library or httpxy.
 * If they come to expect more of `StandIn`, the tests in fidelity.test.js and streaming.test.js fail.
 */

export interface RequestHead {
  method: string;
  /** The path and query, as the app sent them. */
  target: string;
  /** The headers that frame the body. The caller adds all others in `onSocket`, with their case, order and repeats. */
  framing: IncomingHttpHeaders;
}

export interface CallListener {
  /** Nothing has been written yet. Adding headers and sending the body is up to the listener. */
  onSocket(request: ClientRequest): void;
  onResponse(response: IncomingMessage): void;
  /** May come more than once, and after `cancel`. */
  onError(error: unknown): void;
}

export interface Call {
  /** Cuts the connection. */
  cancel(): void;
}

export type CallApi = (head: RequestHead, listener: CallListener) => Call;

/**
 * What the library gets as both request and response. It is made for one call for each request: given the real ones,
 * it would send the app's hop-by-hop headers, and cut the app off when a response that we have abandoned breaks.
 */
class StandIn implements Call {
  /** The library parses this as a URL, which drops a target such as `//` and costs 4% of throughput. See `pathFilter`. */
  url = '';
  /** The library keeps a reset to itself unless it believes that the app is still there. */
  readonly socket = { writable: true };
  readonly method: string;
  readonly target: string;
  readonly headers: IncomingHttpHeaders;
  readonly listener: CallListener;
  readonly #onClose: (() => void)[] = [];

  constructor({ method, target, framing }: RequestHead, host: string, listener: CallListener) {
    this.method = method;
    this.target = target;
    this.headers = { host, ...framing };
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

  /** The library calls this when a response breaks off. */
  destroy(error: unknown = { code: 'ECONNRESET' }): void {
    this.listener.onError(error);
  }
}

export function proxyLibrary({ url, agent }: Destination, limits: Limits): CallApi {
  const basePath = basePathOf(url);
  const { host } = url;
  const ours = (message: unknown): StandIn => message as StandIn;

  const middleware = createProxyMiddleware({
    // The pool knows the address, and has seen to TLS. Each further option here is copied several times for each call.
    target: { protocol: 'http:', host: 'api' },
    agent,
    // Despite its name, this is what the options of every outgoing request start from.
    ssl: { maxHeaderSize: limits.headerBytes } as ServerOptions,
    // The library would pipe the body at once, and only once.
    buffer: { pipe() {} } as unknown as Stream,
    // It would pass every response on, and without its trailers.
    selfHandleResponse: true,
    // Runs after the library has parsed the empty URL, so this is the place to put the real one in.
    pathFilter: (_path, req) => {
      req.url = basePath + ours(req).target;
      return true;
    },
    // The default plugins answer errors themselves, and log the target.
    ejectPlugins: true,
    plugins: [proxyEventsPlugin],
    on: {
      proxyReq: (request, req) => {
        // The library asks to close after any transfer coding, lest the API disagree on where the body ends. Plain
        // chunks leave no doubt, as Node writes them anew, and some clients send every body that way.
        if (/^chunked$/i.test(ours(req).headers['transfer-encoding'] ?? ''))
          request.setHeader('Connection', 'keep-alive');
        ours(req).listener.onSocket(request);
      },
      proxyRes: (response, req) => ours(req).listener.onResponse(response),
      error: (error, req) => ours(req).listener.onError(error),
    },
  });

  return (head, listener) => {
    const call = new StandIn(head, host, listener);
    const asMessages = call as unknown as IncomingMessage & ServerResponse;
    void middleware(asMessages, asMessages, (error) => listener.onError(error));
    return call;
  };
}
