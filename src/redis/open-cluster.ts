import { createCluster, ErrorReply } from '@redis/client';
import type { Address } from '../util/address.ts';
import { type Connection, clientOptions, type Dial, loginOf, named, splitAddress } from './connection.ts';

/** `members` are the cluster's nodes, as the seed lists them. */
export async function openCluster(dial: Dial, members: Address[]): Promise<Connection> {
  const { target, seed, signal } = dial;
  // A node that does not know its own address announces none, which means the host that was asked.
  const locate = ({ host, port }: Address): Address => named({ host: host || seed.host, port });
  const located = new Map(members.map((member) => [`${member.host}:${member.port}`, locate(member)]));

  signal.throwIfAborted();
  const cluster = createCluster({
    RESP: 2,
    rootNodes: [{ socket: named(seed) }],
    defaults: { ...clientOptions(dial), ...loginOf(target), database: target.database },
    // Only the nodes that have our keys are connected, so the loss of another node goes unnoticed.
    minimizeConnections: true,
    nodeAddressMap(address) {
      // This is the one place where the library can be kept from opening a socket after the end.
      signal.throwIfAborted();
      return located.get(address) ?? locate(splitAddress(address));
    },
  });
  signal.addEventListener('abort', () => cluster.destroy());

  // The library rejects with a general error, and gives the cause as an event.
  let cause: unknown;
  cluster.on('error', (error: unknown) => {
    cause ??= error;
  });
  await cluster.connect().catch((error: unknown) => Promise.reject(cause ?? error));
  cluster.on('node-error', dial.onBroken);

  const send: Connection['send'] = (command, key) =>
    cluster.sendCommand(key, false, command).catch((error: unknown) => {
      throw isUnservedSlot(error) ? new ErrorReply('CLUSTERDOWN') : error;
    });
  return { send, peers: [...located.values()] };
}

/**
 * The library trips over a hash slot that no node serves, where Redis itself would answer CLUSTERDOWN. The error is
 * known only by its words, so test/e2e/redis-library.test.js provokes it.
 */
export function isUnservedSlot(error: unknown): boolean {
  return error instanceof TypeError && error.message.endsWith("undefined (reading 'master')");
}
