import { randomUUID } from 'node:crypto';
import * as z from 'zod/mini';
import { STEPS } from '../upstream/network-fault.ts';
import type { Cancel, Clock } from '../util/clock.ts';
import { LUA_NOW } from './clock.ts';
import type { RedisLink } from './link.ts';
import type { Need } from './probe.ts';
import type { RecordCipher } from './record-cipher.ts';

/** Short, so that a dead holder is soon replaced. A live one keeps extending it. */
export const LEASE_TIME = 2000;

/** Times in records are on Redis's clock, so the pods' clocks need not agree. */
const TokenRecord = z.object({ token: z.string(), askedAt: z.number(), lifetime: z.number() });
const FailureRecord = z.object({
  step: z.enum(STEPS),
  cause: z.string(),
  advice: z.string(),
  streak: z.number(),
  retryAt: z.number(),
  retryAfter: z.optional(z.number()),
});
type TokenRecord = z.infer<typeof TokenRecord>;
export type FailureRecord = z.infer<typeof FailureRecord>;

/** KEYS: token, failure, lease, scratch. MGET takes a key of the wrong type for an absent one. */
const PRELUDE = `${LUA_NOW}
local token, failure, lease = unpack(redis.call('MGET', unpack(KEYS, 1, 3)))
local version = redis.sha1hex((token or '') .. ' ' .. (failure or ''))`;

const LOOK = `${PRELUDE}
return {now, version, token or '', failure or '', lease and 1 or 0}`;

/** ARGV: holder, the version that was seen, lease time. Refused when someone has written since. */
const CLAIM = `${PRELUDE}
if lease or version ~= ARGV[2] then return 0 end
redis.call('SET', KEYS[3], ARGV[1], 'PX', ARGV[3])
return now`;

const EXTEND = `${PRELUDE}
return lease == ARGV[1] and redis.call('PEXPIRE', KEYS[3], ARGV[3]) or 0`;

/** Further ARGV: which key, the record, its expiry. After a lost lease, only if nobody else has acted. */
const PUBLISH = `${PRELUDE}
if lease ~= ARGV[1] and (lease or (token and version ~= ARGV[2])) then return 0 end
redis.call('DEL', KEYS[2], KEYS[3])
redis.call('SET', KEYS[tonumber(ARGV[4])], ARGV[5])
redis.call('PEXPIREAT', KEYS[tonumber(ARGV[4])], ARGV[6])
return 1`;

/** A command that is added to a script belongs here too, and in the ACL of docs/replicas.md. */
const TRIAL = `
try('MGET', scratch)
try('PEXPIRE', scratch, 1)
try('PEXPIREAT', scratch, 1)
try('DEL', scratch)`;

export interface View {
  /** Redis's time, and a moment on this replica's clock that is no later. */
  now: number;
  localNow: number;
  version: string;
  token: TokenRecord | undefined;
  failure: FailureRecord | undefined;
  isLeased: boolean;
}

export interface Lease {
  /** On Redis's clock. */
  takenAt: number;
  /** Writes the outcome and ends the lease. False when another replica has taken over, or Redis is gone. */
  publish(kind: 'token' | 'failure', record: TokenRecord | FailureRecord, expiresAt: number): Promise<boolean>;
}

/** One token's keys in Redis: the token, the last failure, and the lease on renewing it. */
export class TokenStore {
  readonly #link: RedisLink;
  readonly #cipher: RecordCipher;
  readonly #clock: Clock;
  readonly #keys: string[];

  constructor(link: RedisLink, cipher: RecordCipher, clock: Clock) {
    this.#link = link;
    this.#cipher = cipher;
    this.#clock = clock;
    this.#keys = ['token', 'failure', 'lease', 'scratch'].map((kind) => cipher.keyOf(kind));
  }

  get need(): Need {
    return { keys: this.#keys, trial: TRIAL };
  }

  /** Undefined without Redis. */
  async look(): Promise<View | undefined> {
    const localNow = this.#clock.now();
    const reply = await this.#link.run(LOOK, this.#keys);
    if (!reply) return undefined;
    const [now, version, token, failure, lease] = reply as [number, string, string, string, number];
    return {
      now,
      localNow,
      version,
      token: TokenRecord.safeParse(this.#cipher.open('token', token)).data,
      failure: FailureRecord.safeParse(this.#cipher.open('failure', failure)).data,
      isLeased: lease === 1,
    };
  }

  async claim({ version }: View): Promise<Lease | undefined> {
    const args = [randomUUID(), version, LEASE_TIME];
    const takenAt = (await this.#link.run(CLAIM, this.#keys, args)) as number | undefined;
    if (!takenAt) return undefined;

    let stopExtending: Cancel;
    const extendLater = (): void => {
      stopExtending = this.#clock.after(LEASE_TIME / 4, () => {
        void this.#link.run(EXTEND, this.#keys, args);
        extendLater();
      });
    };
    extendLater();
    return {
      takenAt,
      publish: async (kind, record, expiresAt) => {
        stopExtending();
        const outcome = [kind === 'token' ? 1 : 2, this.#cipher.seal(kind, record), Math.floor(expiresAt)];
        return (await this.#link.run(PUBLISH, this.#keys, [...args, ...outcome])) === 1;
      },
    };
  }
}
