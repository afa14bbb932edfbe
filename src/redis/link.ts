import { setMaxListeners } from 'node:events';
import type { SecureContext } from 'node:tls';
import { parseRedisUrl, type RedisTarget } from '../config/redis-url.ts';
import type { Address } from '../util/address.ts';
import { type Cancel, type Clock, within } from '../util/clock.ts';
import type { Rotating, Secret } from '../util/secret.ts';
import type { Connection, Dial } from './connection.ts';
import { openNode } from './open-node.ts';
import { openSentinel } from './open-sentinel.ts';
import { describeOutage, GENERAL_ADVICE, isRedirect, type RedisOutage, RedisUnavailable } from './outage.ts';
import { type Need, probe } from './probe.ts';

const REPLY_TIMEOUT = 1000;
/** Finding the master takes up to three connections in a row. */
const OPEN_TIMEOUT = 2000;
const RECONNECT_INTERVAL = 1000;
const PROBE_INTERVAL = 2000;
/** Rights seldom change, so only one probe in so many tries every command. */
const PROBES_PER_TRIAL = 5;
/** A large cluster that is in trouble is not asked node by node every second. */
const PEERS_PER_ATTEMPT = 2;

export interface LinkOptions {
  url: Rotating;
  /** For a URL that has none. */
  password?: Rotating;
  /** Asked for each connection, because it may change. */
  trust(): SecureContext;
  clock: Clock;
  /** Is called without a loss when sharing starts to work, and with one when it stops or there is new advice. */
  onChange(outage?: RedisOutage): void;
}

/** Keeps a working connection to Redis. It never throws and never queues: a caller gets a reply soon, or undefined. */
export class RedisLink {
  /** True while all that is needed of Redis works. Undefined until the first attempt to connect is over. */
  isUp: boolean | undefined;
  /** Why sharing does not work, and since when on the clock's `now()`. */
  outage: (RedisOutage & { since: number }) | undefined;
  /** Counts the connections. What was sent on an earlier one may or may not have happened. */
  epoch = 0;
  readonly #options: LinkOptions;
  readonly #needs: (() => Need)[] = [];
  readonly #adviceGiven = new Set<string>();
  #attempt: Promise<void> | undefined;
  #connection: Connection | undefined;
  #sockets: AbortController | undefined;
  #url: Secret | undefined;
  #password: Secret | undefined;
  #peers: Address[] = [];
  #cancelTimer: Cancel | undefined;
  #stopped = false;

  constructor(options: LinkOptions) {
    this.#options = options;
  }

  get weakness(): RedisOutage | undefined {
    return this.#connection?.weakness;
  }

  /** Adds to what has to work for the link to be up. It is a function because the keys follow the secret. */
  require(need: () => Need): void {
    this.#needs.push(need);
  }

  /** Resolves when the first attempt to connect is over. */
  start(): Promise<void> {
    this.#attempt = this.#connect();
    return this.#attempt;
  }

  stop(): void {
    this.#stopped = true;
    this.#disconnect();
  }

  async run(script: string, keys: string[], args: (string | number)[] = []): Promise<unknown> {
    // At the start, and after a change of URL or password, Redis is likely to be there in a moment.
    if (this.isUp !== false) await this.#attempt;
    const connection = this.#connection;
    if (!connection) return undefined;
    return this.#evaluate(connection, script, keys, args).catch((error: unknown) => this.#break(connection, error));
  }

  /** Asks each node that has our keys something that it is free to refuse. A refusal gives undefined. */
  inquire(commandFor: (key: string) => string[]): Promise<unknown[]> {
    const ask = async ({ keys: [key = ''] }: Need): Promise<unknown> =>
      this.#connection && this.#inTime(this.#connection.send(commandFor(key), key)).catch(() => undefined);
    return Promise.all(this.#needs.map((need) => ask(need())));
  }

  /** Tries the nodes in the URL, and then some that the cluster has told of, until one leads to a Redis that works. */
  async #connect(): Promise<void> {
    this.#disconnect();
    const url = this.#options.url.current;
    if (url !== this.#url) this.#peers = [];
    this.#url = url;
    this.#password = this.#options.password?.current;
    const target = parseRedisUrl(url.reveal(), this.#password);
    const peers = this.#peers.splice(0, PEERS_PER_ATTEMPT);
    this.#peers.push(...peers);

    const outages: RedisOutage[] = [];
    for (const seed of [...target.nodes, ...peers]) {
      const outcome = await this.#open(target, seed).catch(describeOutage);
      if (this.#stopped) return;
      if ('send' in outcome) return this.#gain(outcome);
      this.#disconnect();
      outages.push(outcome);
    }
    // The refusal of a node that answered gives better advice than the silence of one that is away.
    const outage = outages.find(({ advice }) => advice !== GENERAL_ADVICE) ?? outages[0];
    if (outage) this.#lose(outage);
  }

  async #open(target: RedisTarget, seed: Address, isCluster = false): Promise<Connection> {
    this.#sockets = new AbortController();
    const { signal } = this.#sockets;
    setMaxListeners(0, signal);
    let connection: Connection | undefined;
    const dial: Dial = {
      target,
      seed,
      signal,
      trust: this.#options.trust,
      onBroken: (error) => connection && this.#break(connection, error),
    };
    const { masterName } = target;
    connection = await this.#inTime(
      masterName ? openSentinel(dial, masterName) : openNode(dial, isCluster),
      OPEN_TIMEOUT,
    );
    try {
      await this.#probe(connection, 0);
      return connection;
    } catch (error) {
      if (isCluster || !isRedirect(error) || this.#stopped) throw error;
      // The node did not say that it is part of a cluster, but only such a node redirects.
      this.#disconnect();
      return this.#open(target, seed, true);
    }
  }

  #probe(connection: Connection, count: number): Promise<void> {
    const needs = this.#needs.map((need) => need());
    return probe(needs, (script, keys) => this.#evaluate(connection, script, keys, []), count % PROBES_PER_TRIAL === 0);
  }

  #probeLater(connection: Connection, count: number): void {
    const { clock, url, password } = this.#options;
    if (connection !== this.#connection) return;
    this.#cancelTimer = clock.after(PROBE_INTERVAL, () => {
      if (url.current !== this.#url || password?.current !== this.#password) return void this.start();
      this.#probe(connection, count).then(
        () => this.#probeLater(connection, count + 1),
        (error: unknown) => this.#break(connection, error),
      );
    });
  }

  #evaluate(connection: Connection, script: string, keys: string[], args: (string | number)[]): Promise<unknown> {
    return this.#inTime(connection.send(['EVAL', script, `${keys.length}`, ...keys, ...args.map(String)], keys[0]));
  }

  /** A frozen Redis keeps its connections open, so only a time-out tells. */
  async #inTime<T>(reply: Promise<T>, limit = REPLY_TIMEOUT): Promise<T> {
    const { clock } = this.#options;
    // When it was this process that stood still, the reply is waiting in the socket: look once more.
    const result = await within(clock, limit, reply).then((early) =>
      early === undefined ? within(clock, 20, reply) : early,
    );
    if (result === undefined) throw new RedisUnavailable(`no response within ${limit / 1000}s`);
    return result;
  }

  #gain(connection: Connection): void {
    const wasUp = this.isUp;
    this.#connection = connection;
    this.#peers = connection.peers ?? [];
    this.epoch++;
    this.isUp = true;
    this.outage = undefined;
    this.#adviceGiven.clear();
    this.#probeLater(connection, 1);
    if (!wasUp) this.#options.onChange();
  }

  /** An error may come after its connection has been replaced, and must not end the new one. */
  #break(connection: Connection, error: unknown): void {
    if (connection === this.#connection) this.#lose(describeOutage(error));
  }

  #lose(outage: RedisOutage): void {
    const { clock, onChange } = this.#options;
    this.#disconnect();
    this.isUp = false;
    this.outage = { ...outage, since: this.outage?.since ?? clock.now() };
    this.#cancelTimer = clock.after(RECONNECT_INTERVAL, () => void this.start());
    if (this.#adviceGiven.has(outage.advice)) return;
    this.#adviceGiven.add(outage.advice);
    onChange(outage);
  }

  #disconnect(): void {
    this.#connection = undefined;
    this.#cancelTimer?.();
    this.#sockets?.abort();
  }
}
