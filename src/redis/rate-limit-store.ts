import { randomUUID } from 'node:crypto';
import { CATCH_UP } from '../queue/pacer.ts';
import type { QueueEntry } from '../queue/permit-request.ts';
import { NOTABLE_WAIT } from '../queue/rate-limiter.ts';
import { backgroundGap, longestWindow, type Rate, reserveOf } from '../queue/sliding-window.ts';
import type { Clock } from '../util/clock.ts';
import type { Credentials, Secret } from '../util/secret.ts';
import { LUA_NOW } from './clock.ts';
import type { RedisLink } from './link.ts';
import { RecordCipher } from './record-cipher.ts';

/** The keys of one account. Replicas of earlier releases use the first five, so those keep their form. */
const KEYS = [
  /** The slots that are taken, by when the API saw the call. Until it is settled, by the latest that this can be. */
  'slots',
  /** The normal requests that wait, by arrival. */
  'line',
  /** The replicas that have requests there, by when those lapse. */
  'replicas',
  /** A pause for all routes, which only earlier releases set. */
  'hold',
  /** From each replica's clock to Redis's. */
  'offsets',
  /** The same as `line` and `replicas`, for background requests. Kept apart, they never hold up an earlier release. */
  'jobs',
  'jobReplicas',
  /** When the next background call may go. */
  'spread',
  /** The paused routes, by when each pause ends. */
  'pauses',
  /** For the trial, which takes the last key. */
  'scratch',
];

/** A call that has not been settled this long after LI_CONNECT_TIMEOUT belongs to a replica that is gone. */
const TIME_TO_SETTLE = 1000;

/**
 * ARGV: the request, the rates as count/window/reserve, the longest window, the longest that a slot stays unsettled, and
 * for a background request the gap between calls.
 */
const PRELUDE = `${LUA_NOW}
local ${KEYS.slice(0, -1)} = unpack(KEYS)
local request, rates, longest, settlesIn, gap = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local isBackground = gap ~= nil
local function add(key, score, member, lasts)
  redis.call('ZADD', key, score, member)
  redis.call('PEXPIRE', key, lasts)
end
local function pauseOf(route)
  return math.max(redis.call('PTTL', hold), (redis.call('ZSCORE', pauses, route) or 0) - now, 0)
end
-- ZCOUNT is not in the manual's ACL, so the rank of the oldest call in each window gives the count.
local function countUse()
  local used = {}
  for window in rates:gmatch('%d+/(%d+)/%d+') do
    local oldest = redis.call('ZRANGEBYSCORE', slots, now - window, '+inf', 'LIMIT', 0, 1)[1]
    table.insert(used, oldest and redis.call('ZCARD', slots) - redis.call('ZRANK', slots, oldest) or 0)
  end
  return used
end`;

/**
 * Further ARGV: the arrival and the present on the replica's clock, the route, and whether to take.
 * The wait is worked out as in SlidingWindowLimiter.waitFor.
 *
 * A replica's offset is measured once while it is busy. Measured for each request it would shuffle them, and the queue
 * could stall behind requests that are not first in their own replica. Its requests lapse 3 s after it last had to wait:
 * it is then dead, or held up by something else than the limit.
 */
const ASK = `${PRELUDE}
local arrivedAt, ownNow, route, take = ARGV[6], ARGV[7], ARGV[8], ARGV[9] == 'true'
for owners, queue in pairs({[replicas] = line, [jobReplicas] = jobs}) do
  for _, lapsed in ipairs(redis.call('ZRANGEBYSCORE', owners, '-inf', now)) do
    redis.call('ZREM', owners, lapsed)
    redis.call('ZREM', offsets, lapsed)
    for _, other in ipairs(redis.call('ZRANGE', queue, 0, -1)) do
      if other:sub(1, #lapsed) == lapsed then redis.call('ZREM', queue, other) end
    end
  end
  -- Redis may have evicted the list of replicas, and then a dead one's requests would never lapse.
  local head = redis.call('ZRANGE', queue, 0, 0)[1]
  while head and not redis.call('ZSCORE', owners, head:match('^.*/') or '') do
    redis.call('ZREM', queue, head)
    head = redis.call('ZRANGE', queue, 0, 0)[1]
  end
end
local queue, owners, replica = line, replicas, request:match('^.*/')
if isBackground then queue, owners = jobs, jobReplicas end
local offset = redis.call('ZSCORE', offsets, replica) or now - ownNow
add(offsets, offset, replica, 3000)
add(queue, arrivedAt + offset, request, 3000)
redis.call('ZREMRANGEBYSCORE', slots, '-inf', now - longest - 1)

local ahead, taken = redis.call('ZRANK', queue, request), redis.call('ZCARD', slots)
local pause = pauseOf(route)
local wait, nextAt = 0, 0
if isBackground then
  local normal = redis.call('ZCARD', line)
  nextAt = tonumber(redis.call('MGET', spread)[1] or 0)
  wait = math.max(nextAt - now, pause, normal > 0 and ${NOTABLE_WAIT} or 0) + ahead * gap
  ahead = ahead + normal
end
for count, window, reserve in rates:gmatch('(%d+)/(%d+)/(%d+)') do
  local first = ahead + (isBackground and reserve or 0)
  local blocker, freeIn = taken + first % count - count, 0
  if blocker >= 0 then
    freeIn = math.min(redis.call('ZRANGE', slots, blocker, blocker, 'WITHSCORES')[2], now) + window + 1 - now
  end
  wait = math.max(wait, math.max(freeIn, pause) + math.floor(first / count) * window)
end
local used = countUse()
local lapsesAt = redis.call('ZSCORE', owners, replica)
if wait > 0 or not lapsesAt then lapsesAt = now + 3000 end
add(owners, lapsesAt, replica, 3000)
if wait == 0 and take then
  redis.call('ZREM', queue, request)
  add(slots, now + settlesIn, request, longest + settlesIn)
  if isBackground then redis.call('SET', spread, math.max(nextAt, now - ${CATCH_UP}) + gap, 'PX', math.ceil(gap) + 1000) end
end
return {math.ceil(wait), pause, used}`;

const UNLIST = `${PRELUDE}
redis.call('ZREM', line, request)
redis.call('ZREM', jobs, request)`;

/** An `ask` that was under way as the permit was given may have listed the request again. */
const SETTLE = `${UNLIST}
add(slots, now, request, longest + settlesIn)
return 1`;

const LEAVE = `${UNLIST}
return redis.call('ZREM', slots, request)`;

/** Further ARGV: the route and the duration. */
const PAUSE = `${PRELUDE}
local route, duration = ARGV[6], ARGV[7]
local ends = math.max(now + duration, tonumber(redis.call('ZSCORE', pauses, route) or 0))
add(pauses, ends, route, math.max(ends - now, redis.call('PTTL', pauses)))
return 1`;

const USED = `${PRELUDE}
return countUse()`;

/** Further ARGV: the routes. */
const PAUSES = `${PRELUDE}
local left = {}
for index = 6, #ARGV do table.insert(left, pauseOf(ARGV[index])) end
return left`;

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
try('MGET', scratch)
local ${KEYS.slice(0, -1)} = unpack(KEYS)
try('ZCARD', pauses)`;
/** `auto` uses none of these keys. */
const COUNT_TRIAL = `
for _, set in ipairs({slots, line, replicas, offsets, jobs, jobReplicas}) do try('ZCARD', set) end`;

interface StoreOptions {
  link: RedisLink;
  settings: Credentials & { upstreamUrl: URL; connectTimeout: number };
  rates: Rate[];
  clock: Clock;
}

/** One queue and one record of calls for all of an account's replicas. */
export class RateLimitStore {
  readonly #options: StoreOptions;
  readonly #replica = randomUUID();
  #named: { id: Secret; secret: Secret; keys: string[] } | undefined;

  constructor(options: StoreOptions) {
    this.#options = options;
    const trial = options.rates.length > 0 ? TRIAL + COUNT_TRIAL : TRIAL;
    options.link.require(() => ({ keys: this.#keys(), trial }));
  }

  /** Changes with each new connection to Redis. */
  get epoch(): number {
    return this.#options.link.epoch;
  }

  /** Lists the entry, and tells its wait and its route's pause. With `take` and no wait, it has a slot. */
  async ask(entry: QueueEntry, take: boolean): Promise<{ wait: number; pause: number; used: number[] } | undefined> {
    const { arrivedAt, route } = entry.request;
    const reply = await this.#run(ASK, entry, arrivedAt, this.#options.clock.now(), route, String(take));
    if (!reply) return undefined;
    const [wait, pause, used] = reply as [number, number, number[]];
    return { wait, pause, used };
  }

  /** Takes the entry off the list, and gives back its slot if it has one. */
  leave(entry: QueueEntry): void {
    void this.#run(LEAVE, entry);
  }

  settle(entry: QueueEntry): void {
    void this.#run(SETTLE, entry);
  }

  pause(route: string, duration: number): void {
    void this.#run(PAUSE, undefined, route, Math.ceil(duration));
  }

  /** How much longer each route is paused. */
  async pauses(routes: readonly string[]): Promise<[route: string, pause: number][]> {
    const left = (await this.#run(PAUSES, undefined, ...routes)) as number[] | undefined;
    return routes.map((route, index) => [route, left?.[index] ?? 0]);
  }

  /** The calls that count against each rate. */
  async used(): Promise<number[] | undefined> {
    return (await this.#run(USED, undefined)) as number[] | undefined;
  }

  #run(script: string, entry: QueueEntry | undefined, ...more: (string | number)[]): Promise<unknown> {
    const { link, rates, settings } = this.#options;
    // Each connection counts as a new replica, so requests whose LEAVE was lost lapse as those of a dead replica do.
    // The padding keeps requests that arrived together in order.
    const replica = `${this.#replica}.${link.epoch}.${entry?.request.priority}`;
    const request = entry ? `${replica}/${String(entry.id).padStart(12, '0')}` : '';
    const list = rates.map((rate) => `${rate.count}/${rate.window}/${reserveOf(rate)}`).join();
    const settlesIn = Math.ceil(settings.connectTimeout) + TIME_TO_SETTLE;
    const gap = entry?.request.priority === 'background' ? backgroundGap(rates) : '';
    return link.run(script, this.#keys(), [request, list, longestWindow(rates), settlesIn, gap, ...more]);
  }

  #keys(): string[] {
    const { settings } = this.#options;
    const [id, secret] = [settings.clientId.current, settings.clientSecret.current];
    if (this.#named?.id !== id || this.#named.secret !== secret) {
      const cipher = new RecordCipher(settings, ['budget', settings.upstreamUrl.origin]);
      this.#named = { id, secret, keys: KEYS.map((kind) => cipher.keyOf(kind)) };
    }
    return this.#named.keys;
  }
}
