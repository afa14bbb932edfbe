import { createServer, IncomingMessage, type Server, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Express, Request, Response } from 'express';
import type { RequestRecord } from '../telemetry/request-record.ts';
import { ConnectionLimit } from '../util/connection-limit.ts';
import { codeOf } from '../util/error-code.ts';
import { Problem } from '../util/problem.ts';
import type { AdmitDependencies } from './admit.ts';
import { handleCors, mayBeBrowser } from './cors.ts';
import { methodNotAllowed } from './guard.ts';
import { withCors } from './headers/cors-headers.ts';
import { endResponse } from './headers/end-response.ts';
import { listOf } from './headers/headers.ts';
import { malformed } from './malformed.ts';

interface ServerDependencies extends Pick<AdmitDependencies, 'settings' | 'limits' | 'events' | 'clock' | 'pressure'> {
  /** Told of the bytes of bodies as they pass. */
  onBytes?(count: number): void;
}

/** Makes servers for the proxy port. Whatever is refused, by Node, Express or the app, is answered as a problem. */
export function proxyServers(app: Express, deps: ServerDependencies, maxConnections: number): () => Server {
  const { settings, limits, events, clock, pressure } = deps;
  const { allowedHosts } = settings;
  const classes = messageClasses(app);
  const connections = new ConnectionLimit({
    max: maxConnections,
    clock,
    onIdleClosed: (open) => events.idleClosed(open),
    onRefused: (open) => {
      const detail = `A new connection was closed: there is room for ${open}, and all are busy. Open fewer at once.`;
      events.problem(new Problem('overloaded', detail));
    },
  });

  const sendProblem = (res: ServerResponse, error: unknown): void => {
    if (res.destroyed) return;
    const problem = toProblem(error);
    events.problem(problem);
    const { title, headers, body } = problem.render();
    // The rest of a refused upload is read to waste.
    res.req.on('data', (chunk: Buffer) => deps.onBytes?.(chunk.length));
    if (res.headersSent) res.destroy();
    else endResponse(res.writeHead(problem.status, title, withCors(res, problem.status, listOf(headers))), body);
  };

  // Express would hand a refusal to its final callback only after Node has read all that is waiting. Refused requests
  // would pile up meanwhile, outside every bound (large headers: about 200 against up to 390 MiB).
  app.use((error: unknown, _req: Request, res: Response, _next: unknown) => {
    const record = res.locals.record as RequestRecord | undefined;
    record?.trace?.failed(error);
    if (record && !res.destroyed) record.problem = toProblem(error);
    sendProblem(res, error);
  });

  const refuseOnSocket = (socket: Duplex, problem: Problem): void => {
    events.problem(problem);
    const { title, headers, body } = problem.render();
    const lines = Object.entries({ ...headers, Connection: 'close' }).map(([name, value]) => `${name}: ${value}\r\n`);
    socket.on('error', () => {}).end(`HTTP/1.1 ${problem.status} ${title}\r\n${lines.join('')}\r\n${body}`);
    // Closing on unread bytes sends a reset, which can overtake the response (RFC 9112 §9.6).
    setTimeout(() => socket.destroy(), 1000).unref();
  };

  const onClientError = (error: Error, socket: Duplex): void => {
    if (socket.writableEnded) return;
    const problem = malformed(error, limits.headerTime);
    if (!problem || !socket.writable || isResponseInTheWay(socket)) socket.destroy();
    else refuseOnSocket(socket, problem);
  };

  return () => {
    const options = {
      ...classes,
      maxHeaderSize: limits.headerBytes,
      headersTimeout: limits.headerTime,
      connectionsCheckingInterval: Math.ceil(limits.headerTime / 30),
      // A long upload is fine while it flows, and the guard checks Host.
      requestTimeout: 0,
      requireHostHeader: false,
      // Closing an idle connection would race with the app's reuse of it. TCP probes find a dead peer.
      keepAliveTimeout: 0,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
    };
    const server = createServer(options, (req, res) => {
      // An idle connection costs memory too: Node keeps a copy of its last URL, for one.
      if (res.shouldKeepAlive && pressure.callsFor('close', connections.open)) {
        res.shouldKeepAlive = false;
        events.nearMemoryLimit('close');
      }
      if (mayBeBrowser(req.headers, allowedHosts) && handleCors(res, allowedHosts) === 'responded') return;
      app(req as Request, res as Response, (error: unknown) => sendProblem(res, error));
    });
    // Node would drop headers past its default count in silence. Their total size is limit enough.
    server.maxHeadersCount = 0;
    connections.watch(server);
    server.on('checkExpectation', (_req, res) => {
      sendProblem(res, new Problem('bad_request', 'Expect can only be 100-continue.', { status: 417 }));
    });
    return server.on('clientError', onClientError).on('connect', (_req, socket) => {
      refuseOnSocket(socket, methodNotAllowed('Use the sidecar as base URL, not as HTTPS proxy.', settings));
    });
  };
}

/** Without an error, Express could not read the target and ran no step at all. */
function toProblem(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (!error) return new Problem('bad_request', 'The request target must be a path.');
  return new Problem(
    'internal_error',
    `The sidecar failed (${codeOf(error)}). Report this as a bug in li-token-proxy.`,
  );
}

/**
 * Express swaps the prototype of every request and response. These classes have its prototypes from the start, which
 * makes that swap free (320 connections at full speed: 103 against 118 MiB).
 */
function messageClasses(app: Express): {
  IncomingMessage: typeof IncomingMessage;
  ServerResponse: typeof ServerResponse;
} {
  class AppRequest extends IncomingMessage {}
  class AppResponse<R extends IncomingMessage> extends ServerResponse<R> {}
  app.request = Object.setPrototypeOf(AppRequest.prototype, app.request);
  app.response = Object.setPrototypeOf(AppResponse.prototype, app.response);
  return { IncomingMessage: AppRequest, ServerResponse: AppResponse };
}

/**
 * Whether an error that is written to the socket now would land inside a response, or be taken for another request's.
 * Node's own default handler asks the same private field. A test in node-internals.test.js guards it.
 */
function isResponseInTheWay(socket: Duplex): boolean {
  const res = (socket as { _httpMessage?: ServerResponse | null })._httpMessage;
  return !!res && (res.headersSent || res.req.complete);
}
