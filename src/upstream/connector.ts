import { EventEmitter, once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { isIP, type Socket } from 'node:net';
import tls, { type SecureContext } from 'node:tls';
import { type Clock, within } from '../util/clock.ts';
import { codeOf } from '../util/error-code.ts';
import { portOf, unbracket } from '../util/hosts.ts';
import { VERSION } from '../util/version.ts';
import { Addresses } from './addresses.ts';
import { dial } from './dial.ts';
import {
  ConnectError,
  type ConnectStage,
  describeStall,
  type FailedConnect,
  type NetworkFault,
} from './network-fault.ts';
import { revealReset } from './resets.ts';

export interface ConnectorOptions {
  url: URL;
  /** A corporate proxy, to ask for a tunnel. */
  proxy: URL | undefined;
  /** The same object until the CA file changes. */
  trust(): SecureContext;
  connectTimeout: number;
  clock: Clock;
}

interface ConnectorEvents {
  /** A stage of a new connection has ended. */
  passed: [ConnectStage];
  /** Again and again, while a connection is slow to come. */
  stalled: [NetworkFault];
}

/** One connection in the making. */
interface Progress {
  stage: ConnectStage;
  startedAt: number;
  socket?: Socket;
  address?: string;
  schemes?: string;
}

/** A connection that takes this long is bad news already, well before its time-out. */
const STALL = { after: 2000, again: 500 };
/** Failed logins lock accounts, so a login that the proxy has rejected is tried again this seldom. */
const REJECTED_LOGIN = { first: 30_000, longest: 300_000 };

/** Makes connections to one origin: DNS, TCP, the tunnel if there is a proxy, and TLS, all within LI_CONNECT_TIMEOUT. */
export class Connector extends EventEmitter<ConnectorEvents> {
  readonly addresses: Addresses;
  readonly #options: ConnectorOptions;
  readonly #pending = new Set<Progress>();
  #session: { ticket: Buffer; trust: SecureContext } | undefined;
  #hasConnected = false;
  /** While the login at the proxy is in doubt, one connection tries it and the others wait to hear. */
  #trialLogin: Promise<unknown> | undefined;
  /** The proxy's last rejection of our login. Until `until`, it stands for every new connection. */
  #rejection: { facts: FailedConnect; wait: number; until: number } | undefined;

  constructor(options: ConnectorOptions) {
    super();
    this.#options = options;
    this.addresses = new Addresses(unbracket((options.proxy ?? options.url).hostname), options.clock);
  }

  /** What the oldest connection in the making is waiting for. */
  get stall(): NetworkFault | undefined {
    const { url, proxy, clock } = this.#options;
    const [oldest] = this.#pending;
    return oldest && describeStall(oldest.stage, clock.now() - oldest.startedAt, url, proxy !== undefined);
  }

  /** Rejects with a `ConnectError`. */
  async connect(): Promise<Socket> {
    const { clock, proxy } = this.#options;
    if (this.#trialLogin) await this.#trialLogin;
    const last = this.#rejection;
    const retryAfter = (last?.until ?? 0) - clock.now();
    if (last && retryAfter > 0) throw new ConnectError({ ...last.facts, retryAfter });
    const trying = this.#try();
    if (proxy && (last || !this.#hasConnected)) this.#trialLogin ??= trying;
    const result = await trying;
    if (this.#trialLogin === trying) this.#trialLogin = undefined;
    if (!('stage' in result)) {
      this.#rejection = undefined;
      return result;
    }
    if (result.code !== '407') throw new ConnectError(result);
    const wait = last ? Math.min(2 * last.wait, REJECTED_LOGIN.longest) : REJECTED_LOGIN.first;
    this.#rejection = { facts: result, wait, until: clock.now() + wait };
    throw new ConnectError({ ...result, retryAfter: wait });
  }

  async #try(): Promise<Socket | FailedConnect> {
    const { clock, connectTimeout, proxy } = this.#options;
    const progress: Progress = { stage: 'DNS', startedAt: clock.now() };
    const abort = new AbortController();
    let code: string | undefined;
    this.#pending.add(progress);
    const onStall = (): void => {
      const [oldest] = this.#pending;
      if (oldest === progress && this.stall) this.emit('stalled', this.stall);
      // The next connections need not get stuck at the same address.
      if (progress.address) this.addresses.failed(progress.address);
      stopWatching = clock.after(STALL.again, onStall);
    };
    let stopWatching = clock.after(STALL.after, onStall);
    const socket = await within(clock, connectTimeout, this.#open(progress, abort.signal)).catch((error: unknown) => {
      code = codeOf(error);
    });
    stopWatching();
    this.#pending.delete(progress);
    const { stage, address, schemes } = progress;
    if (socket) {
      this.emit('passed', stage);
      this.#hasConnected = true;
      return socket;
    }
    abort.abort();
    progress.socket?.destroy();
    this.#session = undefined;
    if (stage === 'DNS') this.addresses.forgetLookUp();
    if (address) this.addresses.failed(address);
    return { stage, code, schemes, connectTimeout, hasProxy: !!proxy, hasConnected: this.#hasConnected };
  }

  async #open(progress: Progress, signal: AbortSignal): Promise<Socket> {
    const { url, proxy } = this.#options;
    const turnTo = (stage: ConnectStage): void => {
      this.emit('passed', progress.stage);
      progress.stage = stage;
    };
    const addresses = await this.addresses.lookUp();
    turnTo('TCP');
    const tcp = await dial(addresses, portOf(proxy ?? url), signal);
    progress.socket = tcp;
    progress.address = tcp.remoteAddress;
    if (proxy) {
      turnTo('tunnel');
      if (proxy.protocol === 'https:') progress.socket = await this.#secure(progress.socket, proxy);
      const { statusCode = 0, headers } = await openTunnel(progress.socket, proxy, url);
      progress.schemes = headers['proxy-authenticate'];
      if (statusCode < 200 || statusCode > 299) throw Object.assign(new Error('No tunnel'), { code: statusCode });
    }
    if (url.protocol === 'http:') return revealReset(progress.socket, tcp);
    turnTo('TLS');
    return revealReset(await this.#secure(progress.socket, url), tcp);
  }

  async #secure(socket: Socket, peer: URL): Promise<Socket> {
    const host = unbracket(peer.hostname);
    const trust = this.#options.trust();
    const isApi = peer === this.#options.url;
    const secured = tls.connect({
      socket,
      host,
      servername: isIP(host) ? undefined : host,
      secureContext: trust,
      // Said outright, so that NODE_TLS_REJECT_UNAUTHORIZED=0 in a shared environment cannot switch it off.
      rejectUnauthorized: true,
      // A resumed session shows no certificate, so it is of use only under the trust that verified it.
      session: isApi && this.#session?.trust === trust ? this.#session.ticket : undefined,
    });
    secured.on('session', (ticket) => {
      if (isApi) this.#session = { ticket, trust };
    });
    await once(secured, 'secureConnect');
    return secured;
  }
}

async function openTunnel(socket: Socket, { username, password }: URL, url: URL): Promise<IncomingMessage> {
  const authority = `${url.hostname}:${portOf(url)}`;
  const login = Buffer.from(decodeURIComponent(`${username}:${password}`)).toString('base64');
  const headers = {
    Host: authority,
    Connection: 'keep-alive',
    'User-Agent': `li-token-proxy/${VERSION}`,
    ...((username || password) && { 'Proxy-Authorization': `Basic ${login}` }),
  };
  const asking = request({ method: 'CONNECT', path: authority, headers, createConnection: () => socket }).end();
  return (await once(asking, 'connect'))[0];
}
