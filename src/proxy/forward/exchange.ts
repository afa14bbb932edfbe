import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import { Turn } from '../../queue/permit.ts';
import type { Ticket } from '../../queue/permit-request.ts';
import type { Line } from '../../queue/request-queue.ts';
import { isServed, type Outcome } from '../../retry/outcome.ts';
import { Recovery, type RecoveryParts, type SendPlan } from '../../retry/retry-loop.ts';
import type { TokenJudge } from '../../retry/token-validity.ts';
import type { MemoryBudget } from '../../runtime/memory/buffer-quota.ts';
import type { MemoryPressure, Transfer } from '../../runtime/memory/pressure.ts';
import type { ApiSpeed } from '../../telemetry/api-speed.ts';
import type { RequestEvents } from '../../telemetry/request-events.ts';
import type { RequestRecord } from '../../telemetry/request-record.ts';
import type { Cancel } from '../../util/clock.ts';
import { Problem } from '../../util/problem.ts';
import { framingOf, requestFields } from '../headers/headers.ts';
import type { Attempt, Outgoing, StartAttempt } from './attempt.ts';
import type { Relay } from './relay.ts';
import { RequestBody } from './request-body.ts';

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);

export interface ExchangeParts extends RecoveryParts {
  readonly line: Line;
  readonly startAttempt: StartAttempt;
  readonly relay: Relay;
  readonly memory: MemoryBudget;
  readonly pressure: MemoryPressure;
  readonly speed: Pick<ApiSpeed, 'served'>;
  readonly events: RequestEvents;
  /** Told of the bytes of bodies as they pass. */
  onBytes?(count: number): void;
}

/** One request of the app's, from its arrival to its answer. */
export class Exchange implements Outgoing, Transfer {
  readonly method: string;
  readonly target: string;
  readonly framing: IncomingHttpHeaders;
  readonly fields: string[];
  readonly body: RequestBody | undefined;
  readonly record: RequestRecord;
  readonly judge: TokenJudge;
  turnAt: number | undefined;
  /** The answer is out, or the app has hung up. */
  isClosed = false;
  bytesMoved = 0;

  readonly #res: ServerResponse;
  readonly #parts: ExchangeParts;
  #lastAttempt: Attempt | undefined;
  /** Only a request that was not served at once has one. */
  #recovery: Recovery | undefined;
  #endWait: Cancel | undefined;

  constructor(res: ServerResponse, record: RequestRecord, judge: TokenJudge, parts: ExchangeParts) {
    const { req } = res;
    this.method = req.method ?? '';
    this.target = req.url ?? '';
    this.framing = framingOf(req.headers);
    this.fields = requestFields(req);
    this.body = RequestBody.of(req, parts.memory);
    this.record = record;
    this.judge = judge;
    this.#res = res;
    this.#parts = parts;
    // This goes before the request is logged, so that a wait which the app breaks off is counted.
    res.prependListener('close', () => this.#close());
  }

  /** Token, turn, attempt, decide, relay. It rejects with a `Problem` when the sidecar has to answer by itself. */
  async run(): Promise<void> {
    this.#parts.retryBudget.refill();
    let plan = this.#withTokenInHand() ?? (await this.#waitForToken());
    while (plan) {
      const turn = this.#turnAtOnce(plan) ?? (await this.#waitForTurn(plan));
      if (!turn) break;
      const outcome = await this.#attempt(turn, plan);
      plan = await this.#decide(outcome);
    }
    this.#relay();
  }

  // Token. This only sees to it that there is one: the attempt picks it, at the last moment.

  #withTokenInHand(): SendPlan | undefined {
    const { events, settings } = this.#parts;
    if (!this.judge.keeper.current()) return undefined;
    events.lookup('hit');
    return { deadline: this.record.arrivedAt + settings.queueTimeout };
  }

  /** Recovery sees to a missing token as it does to a failed attempt. */
  async #waitForToken(): Promise<SendPlan | undefined> {
    const plan = await this.#decide({ kind: 'no token' });
    if (!this.isClosed) this.#parts.events.lookup(plan ? 'waited' : 'failed');
    return plan;
  }

  // Turn

  #turnAtOnce(plan: SendPlan): Turn | undefined {
    return this.#isHeldByPipelining || !this.#maySend ? undefined : this.#parts.line.turnAtOnce(this.#ticketFor(plan));
  }

  /** Undefined when the app has hung up, or is better served by the last attempt's outcome than by a refusal. */
  async #waitForTurn(plan: SendPlan): Promise<Turn | undefined> {
    if (this.#isHeldByPipelining) await this.wait(new Promise((resolve) => this.#res.once('socket', resolve)));
    const result = this.#maySend ? await this.#standInLine(plan) : undefined;
    // While it waited, the app may have hung up, or a body that is still coming in may have outgrown its copy.
    if (result instanceof Turn && this.#maySend) return result;

    this.#recovery?.notSent();
    if (result instanceof Turn) result.release();
    if (result instanceof Problem && !(plan.isOptional && this.#lastAttempt)) throw result;
    return undefined;
  }

  async #standInLine(plan: SendPlan): Promise<Turn | Problem | undefined> {
    const { line } = this.#parts;
    const place = line.join(this.#ticketFor(plan));
    // An answer that is still in its connection has to go, or the request might be waiting for itself.
    if (place.isWaiting && !line.hasFreeConnection && this.blocksConnection) {
      this.#lastAttempt?.close();
      this.#lastAttempt = undefined;
    }
    await this.wait(place.outcome);
    place.leave();
    return place.outcome;
  }

  #ticketFor({ deadline, isRetry, notBefore, wasThrottled }: SendPlan): Ticket {
    const { priority, route, arrivedAt } = this.record;
    // Most requests wait for a connection for as long as the line moves. These two kinds keep to their deadline.
    const mayBePassedForEver = priority === 'background';
    const hasOutcomeToGive = isRetry && !this.blocksConnection;
    const connectionDeadline = mayBePassedForEver || hasOutcomeToGive ? deadline : undefined;
    return { priority, route, arrivedAt, deadline, connectionDeadline, notBefore, wasThrottled };
  }

  /** A pipelined request cannot end before the ones ahead of it, so it must not take what they may need for a retry. */
  get #isHeldByPipelining(): boolean {
    return !this.#res.socket && !this.#parts.line.hasPlenty;
  }

  get #maySend(): boolean {
    return !this.isClosed && this.canSendAgain;
  }

  // Attempt

  #attempt(turn: Turn, plan: SendPlan): Promise<Outcome> {
    this.turnAt = this.#parts.clock.now();
    this.#lastAttempt?.close();
    this.#lastAttempt = this.#parts.startAttempt(this, turn, plan);
    this.record.attempts++;
    this.record.trace?.attempt(this.#lastAttempt, plan.reason);
    return this.#lastAttempt.outcome;
  }

  // Decide

  /** How to send it next, after any wait that this takes. Undefined when the app gets what there is. */
  #decide(outcome: Outcome): Promise<SendPlan | undefined> | undefined {
    this.judge.note(outcome);
    if (isServed(outcome)) this.#parts.speed.served(outcome);
    else this.#recovery ??= new Recovery(this, this.#parts);
    return this.#recovery?.after(outcome);
  }

  // Relay

  #relay(): void {
    if (this.isClosed) return;
    const attempt = this.#lastAttempt;
    this.body?.forget();
    if (!attempt?.answer || attempt.problem) throw attempt?.problem ?? this.#noAnswer();
    this.#parts.relay(attempt, attempt.answer, this.#res);
  }

  #noAnswer(): Problem {
    if (this.record.attempts > 0 && !this.#lastAttempt) {
      const detail = 'Its body grew too large to be sent again, while it waited for one of LI_MAX_CONNECTIONS.';
      return new Problem('overloaded', detail, { retryAfter: 1000 });
    }
    const { failure, nextAt } = this.judge.keeper;
    const why = failure
      ? `${failure.message} ${failure.advice}`
      : 'The token call has not ended within LI_TOKEN_TIMEOUT.';
    const code = failure?.rejected ? 'credentials_rejected' : 'token_unavailable';
    return new Problem(code, `There is no valid token. ${why}`, { retryAfter: nextAt - this.#parts.clock.now() });
  }

  #close(): void {
    this.isClosed = true;
    this.#endWait?.();
    this.#lastAttempt?.onAppClosed();
    this.body?.discard();
    this.#parts.pressure.ended(this);
  }

  // What `Recovery` asks of the request

  get isIdempotent(): boolean {
    return IDEMPOTENT.has(this.method);
  }

  get canSendAgain(): boolean {
    return this.body?.canBeSent ?? true;
  }

  get blocksConnection(): boolean {
    return this.#lastAttempt?.isClosed === false;
  }

  /** Every wait goes through here. It ends with `work`, after `limit`, or when the app hangs up. */
  wait(work: Promise<unknown> | undefined, limit?: number, isBackOff = false): Promise<void> {
    const { clock } = this.#parts;
    const startedAt = clock.now();
    this.#lastAttempt?.putAside();
    this.body?.readAhead();
    return new Promise((resolve) => {
      const end = (): void => {
        if (this.#endWait !== end) return;
        this.#endWait = undefined;
        cancelTimer?.();
        if (!isBackOff) this.record.waited += clock.now() - startedAt;
        resolve();
      };
      const cancelTimer = limit === undefined ? undefined : clock.after(limit, end);
      this.#endWait = end;
      void work?.then(end);
      if (this.isClosed) end();
    });
  }

  // What an `Attempt` asks and tells, and what the memory limit does

  get awaitsFirstByte(): boolean {
    return this.isIdempotent && this.canSendAgain && this.#parts.settings.retryTimeout > 0;
  }

  /** An answer that breaks off after it has begun must never look whole to the app. */
  onProblem(problem: Problem): void {
    const res = this.#res;
    if (!res.headersSent) return;
    this.#parts.events.problem(problem);
    // An HTTP/1.0 body ends where the connection does, so only a reset shows that it is not whole.
    if (res.req.httpVersion === '1.0') res.socket?.resetAndDestroy();
    res.destroy();
  }

  onPiece(bytes: number): void {
    this.bytesMoved += bytes;
    this.#parts.onBytes?.(bytes);
    if (!this.isClosed) this.#parts.pressure.moved(this);
  }

  cut(): void {
    const { events } = this.#parts;
    events.nearMemoryLimit('cut');
    events.problem(new Problem('overloaded', 'A download or upload was cut, as memory is near its limit.'));
    this.#lastAttempt?.reset();
    this.#res.req.socket.resetAndDestroy();
    this.#close();
  }
}
