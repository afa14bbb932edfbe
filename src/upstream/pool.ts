import { Agent, type ClientRequest, type IncomingMessage, type RequestOptions, request } from 'node:http';
import type { Socket } from 'node:net';
import type { Clock } from '../util/clock.ts';
import { LIMITS } from '../util/limits.ts';
import { Connector, type ConnectorOptions } from './connector.ts';

/** Closes idle connections before the usual load balancer does (60 s), or earlier on a Keep-Alive hint. */
const MAX_IDLE = 55_000;
/** An older connection is not used again. With the idle time, that puts a new DNS address to use within two minutes. */
const MAX_AGE = 60_000;
/** A connection is given up this long before the server said that it would close it. Idle ones are checked as often. */
const MARGIN = 1000;
const MAX_REPLAYS_NOTED = 256;

/** What an agent uses of a request and a socket. Node does not document it, so node-internals.test.js guards it. */
type Request = ClientRequest & { onSocket(socket?: Socket, error?: Error): void; res?: IncomingMessage };
type HttpSocket = Socket & { _httpMessage?: Request | null };

interface Connection {
  socket: HttpSocket;
  address: string;
  retiresAt: number;
  /** When it last became idle, or was taken for a request. */
  changedAt: number;
  /** Undefined while it is busy. */
  idleUntil: number | undefined;
}

/**
 * The keep-alive connections to one origin. The queue keeps their number down. Node's own agent keeps books for many
 * origins and resets a timer on every read and write: with this list in its place, a core serves 15% more requests.
 */
export class Pool extends Agent {
  readonly connector: Connector;
  /** Node lets an agent serve only requests of its own protocol. For https, the connector sees to TLS. */
  readonly protocol: string;
  readonly #host: string;
  readonly #clock: Clock;
  readonly #open = new Set<Connection>();
  /** The one that was used last is at the end. */
  #idle: Connection[] = [];
  /** This outlives the connection, which has often closed by the time that its failure is reported. */
  readonly #bySocket = new WeakMap<object, Connection>();
  /** The requests that have met a dead connection. Each gets only one replay for that, and so a new connection. */
  #needNew: string[] = [];
  #sweep: NodeJS.Timeout | undefined;

  constructor(options: ConnectorOptions) {
    super({ keepAlive: true });
    this.connector = new Connector(options);
    this.protocol = options.url.protocol;
    this.#host = options.url.host;
    this.#clock = options.clock;
  }

  /** Busy and idle ones. */
  get open(): number {
    return this.#open.size;
  }

  /** A call of the sidecar's own. */
  request(options: RequestOptions): ClientRequest {
    const headers = { Host: this.#host, ...options.headers };
    return request({ ...options, headers, protocol: this.protocol, agent: this, maxHeaderSize: LIMITS.headerBytes });
  }

  /** Node calls this for each request. It gets its socket only once that is connected, so what it writes leaves at once. */
  addRequest(request: Request): void {
    const idle = this.#takeIdle(request);
    if (idle) {
      request.reusedSocket = true;
      request.onSocket(idle.socket);
      return;
    }
    // Any that is left is not for this request. One makes room, so that the pool does not outgrow its bound.
    this.#idle.shift()?.socket.destroy();
    this.connector.connect().then(
      (socket) => {
        request.onSocket(socket);
        this.#adopt(socket);
      },
      (error: Error) => request.onSocket(undefined, error),
    );
  }

  /** Closes the idle connections, or only those that were idle by `time`. */
  dropIdle(time = Number.POSITIVE_INFINITY): void {
    for (const { socket } of this.#idle.filter(({ changedAt }) => changedAt <= time)) socket.destroy();
    this.#idle = this.#idle.filter(({ socket }) => !socket.destroyed);
  }

  /** Takes in the status of a response, which tells of the address that gave it. */
  onResponse(request: ClientRequest, status: number): void {
    const connection = request.socket && this.#bySocket.get(request.socket);
    if (!connection) return;
    if (status >= 500) this.connector.addresses.failed(connection.address, nameOf(request));
    else this.connector.addresses.succeeded(connection.address);
    // RFC 9110 §15.5.9: the server is giving this connection up.
    if (status !== 408) return;
    connection.retiresAt = 0;
    this.#suspectIdle(request, connection);
  }

  /** The connection broke or went silent. If the name has another address, the next call goes there. */
  onFailure(request: ClientRequest | undefined): void {
    const connection = request?.socket && this.#bySocket.get(request.socket);
    if (!connection) return;
    this.connector.addresses.failed(connection.address);
    if (request.reusedSocket && !(request as Request).res) this.#suspectIdle(request, connection);
  }

  override destroy(): void {
    for (const { socket } of this.#open) socket.destroy();
  }

  /**
   * What killed one connection while it was idle, such as a firewall that forgot it, has killed those that were idle with
   * it. One that has served a request since is fine, and the fault may have been the request's.
   */
  #suspectIdle(request: ClientRequest, dead: Connection): void {
    this.dropIdle(dead.changedAt);
    this.#needNew = [...this.#needNew, nameOf(request)].slice(-MAX_REPLAYS_NOTED);
  }

  /** The fit connection that was used last. Unfit ones are closed on the way. */
  #takeIdle(request: ClientRequest): Connection | undefined {
    const name = nameOf(request);
    const noted = this.#needNew.indexOf(name);
    if (noted >= 0) return void this.#needNew.splice(noted, 1);
    const now = this.#clock.now();
    for (let index = this.#idle.length - 1; index >= 0; index--) {
      const connection = this.#idle[index] as Connection;
      const isFit = connection.socket.writable && now < (connection.idleUntil ?? 0);
      if (isFit && this.connector.addresses.shouldAvoid(connection.address, name)) continue;
      this.#idle.splice(index, 1);
      connection.changedAt = now;
      connection.idleUntil = undefined;
      if (isFit) return connection;
      connection.socket.destroy();
    }
    return undefined;
  }

  #adopt(socket: Socket): void {
    const { remoteAddress: address = '' } = socket;
    const retiresAt = this.#clock.now() + MAX_AGE;
    const connection: Connection = { socket, address, retiresAt, changedAt: 0, idleUntil: undefined };
    this.#open.add(connection);
    this.#bySocket.set(socket, connection);
    this.#sweep ??= setInterval(() => this.#closeExpired(), MARGIN).unref();
    socket.on('free', () => this.#keep(connection));
    socket.on('close', () => this.#open.delete(connection));
    // A busy connection's error goes to its request, and an idle one just closes.
    socket.on('error', () => {});
    // What a server sends unasked, such as a parting 408, must never be taken for the response to the next request.
    socket.on('data', () => connection.idleUntil !== undefined && socket.destroy());
  }

  #keep(connection: Connection): void {
    const { socket } = connection;
    const idleTime = idleTimeAfter(socket._httpMessage);
    const now = this.#clock.now();
    // This would keep the finished request in memory.
    socket._httpMessage = null;
    connection.changedAt = now;
    connection.idleUntil = now + idleTime;
    if (idleTime > 0 && now < connection.retiresAt) this.#idle.push(connection);
    else socket.destroy();
  }

  #closeExpired(): void {
    const now = this.#clock.now();
    for (const { socket, idleUntil = now } of this.#idle) if (now >= idleUntil) socket.destroy();
    this.#idle = this.#idle.filter(({ socket }) => !socket.destroyed);
    if (this.#open.size > 0) return;
    this.#needNew = [];
    clearInterval(this.#sweep);
    this.#sweep = undefined;
  }
}

/** Tells requests apart. It holds the query, so it is never shown. */
function nameOf({ method, path }: ClientRequest): string {
  return `${method} ${path}`;
}

/** How long a connection may be left idle after this request. */
function idleTimeAfter(request: Request | null | undefined): number {
  // That is asked of an upload in an unusual transfer coding. A server then closes, whether or not it says so (RFC 9112 §9.6).
  if (request?.getHeader('connection') === 'close') return 0;
  const hint = /(?:^|[\s,;])timeout *= *"?(\d+)/i.exec(String(request?.res?.headers['keep-alive']))?.[1];
  return hint ? Math.min(Number(hint) * 1000 - MARGIN, MAX_IDLE) : MAX_IDLE;
}
