import { createClient, ErrorReply } from '@redis/client';
import { type Connection, clientOptions, type Dial, loginOf, named } from './connection.ts';
import { openCluster } from './open-cluster.ts';
import { describeOutage, isRedirect, RedisUnavailable } from './outage.ts';

type Client = Awaited<ReturnType<typeof connect>>;

/** Connects to the seed, and from there to its cluster if it says that it is part of one, or has shown that. */
export async function openNode(dial: Dial, isCluster = false): Promise<Connection> {
  const client = await connect(dial);
  const mode = isCluster ? 'cluster' : await modeOf(client);
  if (mode === 'sentinel') {
    throw new RedisUnavailable('this is a Sentinel', 'Write LI_REDIS_URL as redis+sentinel://host:port/name.');
  }
  if (mode !== 'cluster') return alone(client.isOpen ? client : await connect(dial), dial);

  try {
    const shards = await client.clusterSlots();
    client.destroy();
    const members = shards.flatMap(({ master, replicas }) => [master, ...replicas]);
    return await openCluster(dial, members);
  } catch (error) {
    if (error instanceof ErrorReply && client.isOpen) return withoutMap(alone(client, dial), error);
    throw error;
  }
}

async function connect(dial: Dial) {
  const { target, seed, signal } = dial;
  signal.throwIfAborted();
  const client = createClient({ ...clientOptions(dial, named(seed)), ...loginOf(target), database: target.database });
  signal.addEventListener('abort', () => client.isOpen && client.destroy());
  // Until the connection is in use, an error reaches the caller as a rejected promise.
  await client.on('error', () => {}).connect();
  return client;
}

/** Every user may send HELLO. An older Redis or a proxy refuses it or hangs up, and counts as a single node until it redirects. */
async function modeOf(client: Client): Promise<unknown> {
  const fields = await client.sendCommand<unknown[]>(['HELLO', '2']).catch(() => undefined);
  return Array.isArray(fields) ? fields[fields.indexOf('mode') + 1] : undefined;
}

function alone(client: Client, { onBroken }: Dial): Connection {
  client.on('error', onBroken);
  return { send: (command) => client.sendCommand(command) };
}

/** A cluster that will not list its nodes is still of use for as long as this node has our keys. */
function withoutMap(node: Connection, refusal: ErrorReply): Connection {
  const weakness = describeOutage(refusal, ['CLUSTER SLOTS']);
  const send: Connection['send'] = (command, key) =>
    node.send(command, key).catch((error: unknown) => {
      throw isRedirect(error) ? new RedisUnavailable(weakness.reason, weakness.advice) : error;
    });
  return { send, weakness };
}
