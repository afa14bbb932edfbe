import { createSentinel, ErrorReply } from '@redis/client';
import { type Connection, clientOptions, type Dial, loginOf, named, splitAddress } from './connection.ts';
import { describeOutage, RedisUnavailable } from './outage.ts';

/** A Sentinel wants a login, or another one. */
class LoginRefused extends RedisUnavailable {}

/**
 * Connects to the master that the seed, a Sentinel, names. The login is the master's. Sentinels often have none
 * and then refuse one, so they get it only when they ask.
 */
export async function openSentinel(dial: Dial, name: string): Promise<Connection> {
  try {
    return await open(dial, name, {});
  } catch (error) {
    if (error instanceof LoginRefused) return open(dial, name, loginOf(dial.target));
    throw error;
  }
}

async function open(dial: Dial, name: string, sentinelLogin: ReturnType<typeof loginOf>): Promise<Connection> {
  const { target, seed, signal } = dial;
  signal.throwIfAborted();
  const options = clientOptions(dial);
  const sentinel = createSentinel({
    name,
    RESP: 2,
    // The library would wait for ever on a frozen Sentinel, so the link offers them one by one.
    sentinelRootNodes: [seed],
    maxCommandRediscovers: 0,
    sentinelClientOptions: { ...options, ...sentinelLogin },
    nodeClientOptions: { ...options, ...loginOf(target), database: target.database },
    nodeAddressMap(address) {
      // This is the one place where the library can be kept from opening a socket after the end.
      signal.throwIfAborted();
      // It would drop a TLS name from the result, but it copies the socket's options right after this call.
      Object.assign(options.socket, { servername: named(splitAddress(address)).servername });
      return undefined;
    },
  });
  signal.addEventListener('abort', () => void sentinel.destroy());

  // The library rejects with a general error, and gives a Sentinel's own as an event: once as text, and once whole.
  let cause: unknown;
  sentinel.on('error', (error: unknown) => {
    if (typeof error !== 'string') cause ??= error;
  });
  await sentinel.connect().catch((error: unknown) => Promise.reject(explain(error, cause)));

  // A Sentinel that goes away is no outage: the master still works, and the library turns to another Sentinel.
  sentinel.on('client-error', ({ type, error }) => type === 'MASTER' && dial.onBroken(error));
  // A new master may have missed the last writes, so the link has to start afresh. The library can also look too early
  // in a failover and not again, and would then write to the old master until Sentinel demotes that.
  const onFailover = (): void => dial.onBroken(new RedisUnavailable('Sentinel is changing the master'));
  sentinel.on('topology-change', ({ type }) => type === 'MASTER_CHANGE' && onFailover());
  sentinel.on('error', (error: unknown) => hasNoMaster(error) && onFailover());

  // A command that is held back during a search for another Sentinel fails with that search, without being sent.
  const send: Connection['send'] = (command) =>
    sentinel
      .sendCommand(false, command)
      .catch((error: unknown) => (hasNoSentinel(error) ? sentinel.sendCommand(false, command) : Promise.reject(error)))
      .catch((error: unknown) => Promise.reject(explain(error)));
  return { send };
}

function explain(error: unknown, fromSentinel?: unknown): unknown {
  const said = (pattern: RegExp, by = fromSentinel): boolean => by instanceof ErrorReply && pattern.test(by.message);
  if (said(/^(NOAUTH|WRONGPASS|NOPERM|ERR AUTH)/) || said(/^NOPERM.*(psubscribe|channel)/i, error)) {
    const advice =
      'The Sentinels must need no login, or accept the one in LI_REDIS_URL and LI_REDIS_PASSWORD and let it run ' +
      'SENTINEL MASTER, SENTINEL REPLICAS, SENTINEL SENTINELS and PSUBSCRIBE on all channels.';
    return new LoginRefused('Sentinel refuses the login', advice);
  }
  if (said(/No such master/)) {
    const advice = 'The name after the hosts in LI_REDIS_URL must be one that SENTINEL MASTERS lists.';
    return new RedisUnavailable('Sentinel knows no master of that name', advice);
  }
  if (said(/unknown command/)) {
    const advice = "Name the Sentinels' ports in LI_REDIS_URL, or use redis:// for a Redis node.";
    return new RedisUnavailable('this is not a Sentinel', advice);
  }
  if (fromSentinel) {
    const { reason, advice } = describeOutage(fromSentinel);
    return new RedisUnavailable(`Sentinel: ${reason}`, advice);
  }
  return hasNoMaster(error) ? new RedisUnavailable('Sentinel has no working master') : error;
}

// The library's errors below are known only by their words, so test/e2e/redis-library.test.js provokes each.

export function hasNoSentinel(error: unknown): boolean {
  return error instanceof Error && error.message === 'None of the sentinels are available';
}

export function hasNoMaster(error: unknown): boolean {
  return error instanceof Error && error.message === 'no valid master node';
}
