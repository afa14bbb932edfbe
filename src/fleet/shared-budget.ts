import { randomUUID } from 'node:crypto';
import { longestWindow, type Rate } from '../pacing/budget.ts';
import type { FleetBudget, Ticket } from '../pacing/pacer.ts';
import type { Credentials, Secret } from '../secrets/secret.ts';
import type { Clock } from '../time/clock.ts';
import { LUA_NOW } from './redis-clock.ts';
import type { RedisLink } from './redis-link.ts';
import { Vault } from './vault.ts';

/**
 * KEYS: slots (by when the API saw the request), line (by arrival), replicas (by when each counts as dead), hold,
 * offsets (from each replica's clock to Redis's), scratch.
 * ARGV: ticket, the rates as count/window, the longest window. A slot that its replica never settles counts as seen 5 s after it was taken.
 */
const PRELUDE = `${LUA_NOW}
local slots, line, replicas, hold, offsets = unpack(KEYS)
local ticket, rates, longest = ARGV[1], ARGV[2], tonumber(ARGV[3])
local function add(key, score, member, lasts)
  redis.call('ZADD', key, score, member)
  redis.call('PEXPIRE', key, lasts)
end`;

/**
 * Further ARGV: the arrival and the present on the replica's clock, and whether to take.
 * A replica's offset is measured once while it is busy. Measured for each ticket it would shuffle them, and the line
 * could stall behind tickets that are not first in their own replica. The wait is worked out as in Budget.waitFor.
 */
const ASK = `${PRELUDE}
for _, dead in ipairs(redis.call('ZRANGEBYSCORE', replicas, '-inf', now)) do
  redis.call('ZREM', replicas, dead)
  redis.call('ZREM', offsets, dead)
  for _, other in ipairs(redis.call('ZRANGE', line, 0, -1)) do
    if other:sub(1, #dead) == dead then redis.call('ZREM', line, other) end
  end
end
local replica = ticket:match('^.*/')
local offset = redis.call('ZSCORE', offsets, replica) or now - ARGV[5]
add(offsets, offset, replica, 3000)
add(replicas, now + 3000, replica, 3000)
add(line, ARGV[4] + offset, ticket, 3000)
redis.call('ZREMRANGEBYSCORE', slots, '-inf', now - longest - 1)

local ahead, taken = redis.call('ZRANK', line, ticket), redis.call('ZCARD', slots)
local wait, pause = 0, math.max(redis.call('PTTL', hold), 0)
for count, window in rates:gmatch('(%d+)/(%d+)') do
  local blocker, freeIn = taken + ahead % count - count, 0
  if blocker >= 0 then
    freeIn = math.min(redis.call('ZRANGE', slots, blocker, blocker, 'WITHSCORES')[2], now) + window + 1 - now
  end
  wait = math.max(wait, math.max(freeIn, pause) + math.floor(ahead / count) * window)
end
if wait == 0 and ARGV[6] == 'true' then
  redis.call('ZREM', line, ticket)
  add(slots, now + 5000, ticket, longest + 5000)
end
return {wait, pause}`;

const SETTLE = `${PRELUDE}
add(slots, now, ticket, longest + 5000)
return 1`;

const LEAVE = `return redis.call('ZREM', KEYS[1], ARGV[1]) + redis.call('ZREM', KEYS[2], ARGV[1])`;

const HOLD = `
if redis.call('PTTL', KEYS[4]) < tonumber(ARGV[4]) then redis.call('SET', KEYS[4], '', 'PX', ARGV[4]) end
return 1`;

/** A command that is added to a script belongs here too, and in the ACL of docs/replicas.md. */
const TRIAL = `
try('ZADD', scratch, 'XX', 0, '')
try('ZREM', scratch, '')
try('ZREMRANGEBYSCORE', scratch, 0, 0)
try('ZRANGE', scratch, 0, 0)
try('ZRANGEBYSCORE', scratch, 0, 0)
try('ZRANK', scratch, '')
try('ZSCORE', scratch, '')
try('PEXPIRE', scratch, 1)
try('PTTL', scratch)
for _, set in ipairs({1, 2, 3, 5}) do try('ZCARD', KEYS[set]) end`;

interface SharedBudgetOptions {
  link: RedisLink;
  settings: Credentials & { upstreamUrl: URL };
  rates: Rate[];
  clock: Clock;
}

/** One line and one record of calls for all of an account's replicas. */
export class SharedBudget implements FleetBudget {
  readonly #options: SharedBudgetOptions;
  readonly #replica = randomUUID();
  #named: { id: Secret; secret: Secret; keys: string[] } | undefined;

  constructor(options: SharedBudgetOptions) {
    this.#options = options;
    options.link.require(() => ({ keys: this.#keys(), trial: TRIAL }));
  }

  async ask({ id, arrivedAt }: Ticket, take: boolean): ReturnType<FleetBudget['ask']> {
    const reply = await this.#run(ASK, id, arrivedAt, this.#options.clock.now(), String(take));
    const [wait = 0, pause = 0] = (reply ?? []) as number[];
    return { wait, pause };
  }

  leave({ id }: Ticket): void {
    void this.#run(LEAVE, id);
  }

  settle({ id }: Ticket): void {
    void this.#run(SETTLE, id);
  }

  hold(duration: number): void {
    if (duration > 0) void this.#run(HOLD, 0, Math.ceil(duration));
  }

  #run(script: string, id: number, ...more: (string | number)[]): Promise<unknown> {
    const { link, rates } = this.#options;
    // Each connection counts as a new replica, so tickets whose LEAVE was lost expire as those of a dead replica do.
    // The padding keeps tickets that arrived together in order.
    const ticket = `${this.#replica}.${link.epoch}/${String(id).padStart(12, '0')}`;
    const list = rates.map(({ count, window }) => `${count}/${window}`).join();
    return link.run(script, this.#keys(), [ticket, list, longestWindow(rates), ...more]);
  }

  #keys(): string[] {
    const { settings } = this.#options;
    const [id, secret] = [settings.clientId.current, settings.clientSecret.current];
    if (this.#named?.id !== id || this.#named.secret !== secret) {
      const vault = new Vault(settings, ['budget', settings.upstreamUrl.origin]);
      this.#named = {
        id,
        secret,
        keys: ['slots', 'line', 'replicas', 'hold', 'offsets', 'scratch'].map((kind) => vault.keyOf(kind)),
      };
    }
    return this.#named.keys;
  }
}
