import { ErrorReply } from '@redis/client';
import { CLOCK_TRIAL } from './clock.ts';
import { describeOutage, RedisUnavailable } from './outage.ts';

/** What one part of the sidecar needs of Redis. */
export interface Need {
  /** The keys that it works on, so that a probe goes to the same node of a cluster. The last is the scratch key. */
  keys: string[];
  /** Lua that passes each command that it uses to `try`, in a form that changes nothing. */
  trial: string;
}

type Script = (script: string, keys: string[]) => Promise<unknown>;

/**
 * Starts with a write that stores nothing. Unlike PING it fails where the real scripts would: on a Redis that is
 * read-only or full. It has to come first, because Redis lets a script that has begun to write carry on when full.
 */
const PRELUDE = `
local scratch, refused = KEYS[#KEYS], {}
local function try(command, ...)
  local reply = redis.pcall(command, ...)
  if type(reply) == 'table' and reply.err then table.insert(refused, {command, reply.err}) end
end
try('SET', scratch, '', 'XX', 'PX', 1)`;

/**
 * Rejects unless each node that has our keys takes a write. A thorough probe also tries every command that is needed,
 * and names all that fail in the same way.
 */
export async function probe(needs: Need[], run: Script, isThorough: boolean): Promise<void> {
  const replies = needs.map(({ keys, trial }) =>
    run(`${PRELUDE}${isThorough ? CLOCK_TRIAL + trial : ''}\nreturn refused`, keys),
  );
  const refused = (await Promise.all(replies)).flat() as [command: string, error: string][];
  if (!refused[0]) return;
  const errorOf = ([, message]: [string, string]): ErrorReply => new ErrorReply(message);
  const first = errorOf(refused[0]);
  const alike = refused.filter((each) => describeOutage(errorOf(each)).reason === describeOutage(first).reason);
  const { reason, advice } = describeOutage(first, [...new Set(alike.map(([command]) => command))]);
  throw new RedisUnavailable(reason, advice);
}
