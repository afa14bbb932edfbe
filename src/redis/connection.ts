import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate, type SecureContext } from 'node:tls';
import type { RedisTarget } from '../config/redis-url.ts';
import type { Address } from '../util/address.ts';
import type { RedisOutage } from './outage.ts';

const CONNECT_TIMEOUT = 1000;

/** An open way to Redis: to one node, to a cluster, or to the master that Sentinel names. */
export interface Connection {
  /** The key picks the node in a cluster. */
  send(command: string[], key: string | undefined): Promise<unknown>;
  /** Other nodes that can stand in for the one in the URL. */
  peers?: Address[];
  /** Something that works for now, and will not after a failover. */
  weakness?: RedisOutage;
}

/** All that it takes to open a connection by way of one node, the seed. */
export interface Dial {
  target: RedisTarget;
  seed: Address;
  trust(): SecureContext;
  /** Closes every socket, also those that the library is still waiting on. */
  signal: AbortSignal;
  onBroken(error: unknown): void;
}

/** The library's options for any node. It is told not to queue or reconnect, because the link decides that. */
export function clientOptions(dial: Dial, address?: Address) {
  const { target, signal } = dial;
  const tls = target.isTls && {
    tls: true as const,
    secureContext: dial.trust(),
    rejectUnauthorized: true,
    checkServerIdentity: (host: string, certificate: PeerCertificate) => checkName(host, certificate, target),
  };
  return {
    RESP: 2 as const,
    disableClientInfo: true,
    disableOfflineQueue: true,
    socket: { reconnectStrategy: false as const, connectTimeout: CONNECT_TIMEOUT, signal, ...tls, ...address },
  };
}

export function loginOf({ username, password }: RedisTarget): { username?: string; password?: string } {
  return { username: username || undefined, password: password.reveal() };
}

/** Adds the name to ask for in the TLS handshake, which may not be an IP address (RFC 6066 §3). */
export function named({ host, port }: Address): Address & { servername: string | undefined } {
  return { host, port, servername: isIP(host) ? undefined : host };
}

/** The library gives a node's address as `host:port`, without brackets around an IPv6 address. */
export function splitAddress(address: string): Address {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
}

/** Cluster and Sentinel announce nodes by IP address, which few certificates list. A name from the URL does as well. */
function checkName(host: string, certificate: PeerCertificate, { nodes }: RedisTarget): Error | undefined {
  const isNamedInUrl = nodes.some((node) => !checkServerIdentity(node.host, certificate));
  return isNamedInUrl ? undefined : checkServerIdentity(host, certificate);
}
