import type { IncomingMessage, ServerResponse } from 'node:http';
import type { RequestHandler } from 'express';
import { Problem } from '../errors/problem.ts';
import type { RequestContext, RequestRecord } from '../exchange/context.ts';
import { sizeOfFields } from '../exchange/memory-budget.ts';
import { routeOf } from './route.ts';

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']);
/** As in nginx: the app hung up before there was an answer. */
const HUNG_UP = 499;
/** A waiting request was measured to hold this much memory besides its headers. */
const REQUEST_BYTES = 14 * 1024;
/** An upload was measured to hold at most this much, besides the copy that is kept for a replay. */
const UPLOAD_BYTES = 256 * 1024;

/** Counts, times and traces every request, and refuses one too many. */
export function admit({ settings, inFlight, memory, limits, clock, events, spans }: RequestContext): RequestHandler {
  return (req, res, next) => {
    const method = METHODS.has(req.method) ? req.method : 'other';
    const route = routeOf(req, settings);
    const arrivedAt = clock.now();
    const trace = spans?.request(req, route);
    const record: RequestRecord = {
      method,
      route,
      arrivedAt,
      attempts: 0,
      waited: 0,
      status: HUNG_UP,
      isCut: false,
      trace,
    };
    res.locals.record = record;
    const weight = weightOf(req);
    const isOneTooMany = inFlight.count >= limits.requestsInFlight;
    const isAdmitted = !isOneTooMany && weight <= memory.roomFor('requests');
    inFlight.enter();
    if (isAdmitted) memory.take('requests', weight);
    res.once('close', () => {
      if (res.headersSent) record.status = res.statusCode;
      record.isCut = res.headersSent && !res.writableEnded;
      if (isAdmitted) memory.release('requests', weight);
      trace?.end(record, res.headersSent);
      events.request(record, req.headers);
      inFlight.leave();
    });
    if (!res.socket) closeWithConnection(res);
    // An idle connection costs memory too: Node keeps a copy of its last URL, for one.
    if (!isAdmitted || memory.isTight) res.shouldKeepAlive = false;
    if (isAdmitted) return next();

    const detail = isOneTooMany
      ? `More than ${limits.requestsInFlight} requests are in flight.`
      : 'The requests in flight fill the memory that there is for them.';
    const problem = new Problem('overloaded', `${detail} Send fewer at once.`, { retryAfter: 1000 });
    trace?.failed(problem);
    throw problem;
  };
}

/** Headers and a short body are held twice: as they came, and on their way out. */
function weightOf({ url = '', rawHeaders, headers }: IncomingMessage): number {
  const body = headers['transfer-encoding'] ? UPLOAD_BYTES : 2 * Number(headers['content-length'] ?? 0);
  return REQUEST_BYTES + 2 * (url.length + sizeOfFields(rawHeaders)) + Math.min(body, UPLOAD_BYTES);
}

/**
 * A pipelined answer has no socket until its turn, and Node 20 does not tell it when the connection dies. Its request
 * would stay in flight for ever. Node has no public way to close such an answer, so this emits 'close' in Node's
 * place, unless the undocumented event 'socket' says that its turn has come. Node 24 emits it too, so a listener must
 * bear a second one. The tests of pipelined requests in streaming.test.js and node-internals.test.js guard this.
 */
function closeWithConnection(res: ServerResponse): void {
  const { socket } = res.req;
  const close = (): void => {
    res.destroy().emit('close');
  };
  socket.setMaxListeners(0).once('close', close);
  res.once('socket', () => socket.off('close', close));
}
