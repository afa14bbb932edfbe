import type { IncomingMessage, ServerResponse } from 'node:http';
import type { RequestHandler } from 'express';
import type { AccountSettings } from '../config/settings.ts';
import type { Priority } from '../queue/permit-request.ts';
import { type BufferQuota, sizeOfHeaders } from '../runtime/memory/buffer-quota.ts';
import type { MemoryPressure } from '../runtime/memory/pressure.ts';
import type { RequestEvents } from '../telemetry/request-events.ts';
import type { RequestRecord, Spans } from '../telemetry/request-record.ts';
import type { Clock } from '../util/clock.ts';
import type { Limits } from '../util/limits.ts';
import { Problem } from '../util/problem.ts';
import { isBackground } from './headers/priority.ts';
import type { InFlight } from './in-flight.ts';
import { routeOf } from './route.ts';

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']);
/** As in nginx: the app hung up before there was a response. */
const HUNG_UP = 499;
/** A waiting request was measured to hold this much memory besides its headers. */
const REQUEST_BYTES = 14 * 1024;
/** An upload was measured to hold at most this much, besides the copy that is kept for a replay. */
const UPLOAD_BYTES = 256 * 1024;
/** A body of unknown length counts as this long. Most are short: some clients send every body in chunks. */
const CHUNKED_BYTES = 16 * 1024;
/** The share of each bound that a request leaves free. Otherwise a job that fills the queue would shut people out. */
const RESERVE: Record<Priority, number> = { normal: 0, background: 0.1 };

export interface AdmitDependencies {
  readonly settings: AccountSettings;
  readonly limits: Limits;
  readonly inFlight: InFlight;
  readonly memory: BufferQuota;
  readonly pressure: MemoryPressure;
  readonly clock: Clock;
  readonly events: RequestEvents;
  /** Undefined when tracing is off. */
  readonly spans: Spans | undefined;
}

/** Counts, times and traces every request, and refuses one too many. */
export function admit(deps: AdmitDependencies): RequestHandler {
  const { settings, inFlight, memory, pressure, limits, clock, events, spans } = deps;

  const rejectionOf = (weight: number, reserve: number): string | undefined => {
    const max = Math.ceil(limits.requestsInFlight * (1 - reserve));
    const room = memory.roomFor('requests') - limits.requestBytesTotal * reserve;
    if (inFlight.count >= max) return `More than ${max} requests are in flight.`;
    if (weight > room) return 'The requests in flight fill the memory that there is for them.';
    if (!pressure.callsFor('refuse', inFlight.count)) return undefined;
    events.nearMemoryLimit('refuse');
    return 'Memory is near its limit.';
  };

  return (req, res, next) => {
    const method = METHODS.has(req.method) ? req.method : 'other';
    const route = routeOf(req, settings);
    const arrivedAt = clock.now();
    const trace = spans?.request(req, route);
    const record: RequestRecord = {
      method,
      route,
      priority: isBackground(req.headers.priority as string | undefined) ? 'background' : settings.priority,
      arrivedAt,
      attempts: 0,
      waited: 0,
      status: HUNG_UP,
      isCut: false,
      trace,
    };
    res.locals.record = record;
    const weight = weightOf(req);
    const rejection = rejectionOf(weight, RESERVE[record.priority]);
    inFlight.enter();
    if (!rejection) memory.take('requests', weight);
    res.once('close', () => {
      if (res.headersSent) record.status = res.statusCode;
      record.isCut = res.headersSent && !res.writableEnded;
      if (!rejection) memory.release('requests', weight);
      trace?.end(record, res.headersSent);
      events.request(record, req);
      inFlight.leave();
    });
    if (!res.socket) closeWithConnection(res);
    if (!rejection) return next();

    res.shouldKeepAlive = false;
    throw new Problem('overloaded', `${rejection} Send fewer at once.`, { retryAfter: 1000 });
  };
}

/** Headers and a short body are held twice: as they came, and on their way out. */
function weightOf({ url = '', rawHeaders, headers }: IncomingMessage): number {
  const body = 2 * (headers['transfer-encoding'] ? CHUNKED_BYTES : Number(headers['content-length'] ?? 0));
  return REQUEST_BYTES + 2 * (url.length + sizeOfHeaders(rawHeaders)) + Math.min(body, UPLOAD_BYTES);
}

/**
 * A pipelined response has no socket until its turn, and Node 20 does not tell it when the connection dies. Its request
 * would stay in flight for ever. Node has no public way to close such a response, so this emits 'close' in Node's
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
