import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Clock } from './clock.ts';
import { LIMITS } from './limits.ts';

/** A new connection has this long to begin its first request, before it counts as idle. */
const TIME_TO_BEGIN = 1000;

interface Use {
  requests: number;
  /** It counts as idle from this time on, while it has no request. */
  idleFrom: number;
  /** What had come in by then. More than that is the start of the next request. */
  bytesRead: number;
}

interface Options {
  max: number;
  clock: Clock;
  onIdleClosed?(open: number): void;
  onRefused?(open: number): void;
}

/**
 * Bounds the connections to a port. At the bound, the one that has been idle longest makes room for a new one, and the
 * new one is closed only if all are busy. A time-out for idle connections would race with every app that reuses them.
 */
export class ConnectionLimit {
  readonly #options: Options;
  readonly #open = new Map<Socket, Use>();

  constructor(options: Options) {
    this.#options = options;
  }

  get open(): number {
    return this.#open.size;
  }

  watch(server: Server): Server {
    return server
      .on('connection', (socket) => this.#admit(socket))
      .prependListener('request', (req, res) => this.#follow(req, res));
  }

  #admit(socket: Socket): void {
    const { max, clock, onIdleClosed, onRefused } = this.#options;
    const { size } = this.#open;
    if (size >= max) {
      const idle = this.#idleLongest();
      (idle ? onIdleClosed : onRefused)?.(size);
      this.#open.delete((idle ?? socket).destroy());
      if (!idle) return;
    }
    this.#open.set(socket, { requests: 0, idleFrom: clock.now() + TIME_TO_BEGIN, bytesRead: 0 });
    socket.once('close', () => this.#open.delete(socket));
  }

  #follow(req: IncomingMessage, res: ServerResponse): void {
    const { socket } = req;
    const use = this.#open.get(socket);
    if (!use) return;
    const idleIn = (time: number): void => {
      use.idleFrom = this.#options.clock.now() + time;
      use.bytesRead = socket.bytesRead;
    };
    use.requests++;
    res.on('close', () => {
      use.requests--;
      // The rest of an upload may follow its response, or never come.
      idleIn(req.complete ? 0 : LIMITS.headerTime);
      if (!req.complete) req.once('end', () => idleIn(0));
    });
  }

  #idleLongest(): Socket | undefined {
    const now = this.#options.clock.now();
    let longest: Socket | undefined;
    let since = now;
    for (const [socket, use] of this.#open) {
      if (use.requests > 0 || use.idleFrom > since) continue;
      if (socket.bytesRead === use.bytesRead) [longest, since] = [socket, use.idleFrom];
      else Object.assign(use, { bytesRead: socket.bytesRead, idleFrom: now + LIMITS.headerTime });
    }
    return longest;
  }
}
