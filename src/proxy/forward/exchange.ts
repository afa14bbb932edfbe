import type { Response } from 'express';
import type { AccountSettings } from '../../config/settings.ts';
import { Permit } from '../../queue/permit.ts';
import type { PermitRequest } from '../../queue/permit-request.ts';
import type { RequestQueue } from '../../queue/request-queue.ts';
import { isServed, type Outcome } from '../../retry/outcome.ts';
import { type RetryDependencies, RetryLoop, type SendPlan } from '../../retry/retry-loop.ts';
import type { TokenValidity } from '../../retry/token-validity.ts';
import type { BufferQuota } from '../../runtime/memory/buffer-quota.ts';
import type { MemoryPressure, Transfer } from '../../runtime/memory/pressure.ts';
import type { ApiSpeed } from '../../telemetry/api-speed.ts';
import type { RequestEvents } from '../../telemetry/request-events.ts';
import type { RequestRecord } from '../../telemetry/request-record.ts';
import type { Cancel } from '../../util/clock.ts';
import { Problem } from '../../util/problem.ts';
import type { Attempt, Call, CallListener, Outgoing, StartAttempt } from './attempt.ts';
import type { ProxyRequest } from './proxy-middleware.ts';
import { relay } from './relay.ts';
import { RequestBody } from './request-body.ts';

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);
const ERROR_BODY = { bytes: 32 * 1024, chunks: 256 };
/** Clients sleep for as long as Retry-After says, and asking again for a token costs the vendor nothing. */
const MAX_TOKEN_RETRY_AFTER = 5000;

export interface ExchangeDependencies extends RetryDependencies {
  readonly settings: AccountSettings;
  readonly queue: RequestQueue;
  readonly startAttempt: StartAttempt;
  readonly proxyRequest: ProxyRequest;
  readonly inFlight: { readonly isDraining: boolean };
  readonly memory: BufferQuota;
  readonly pressure: MemoryPressure;
  readonly speed: Pick<ApiSpeed, 'served'>;
  readonly events: RequestEvents;
  /** Told of the bytes of bodies as they pass. */
  onBytes?(count: number): void;
}

/** One request of the app's, from its arrival to its response. */
export class Exchange implements Outgoing, Transfer {
  readonly body: RequestBody | undefined;
  readonly record: RequestRecord;
  readonly validity: TokenValidity;
  permitAt: number | undefined;
  /** The response is out, or the app has hung up. */
  isClosed = false;
  bytesMoved = 0;

  readonly #res: Response;
  readonly #deps: ExchangeDependencies;
  #lastAttempt: Attempt | undefined;
  /** Only a request that was not served at once has one. */
  #retryLoop: RetryLoop | undefined;
  #endWait: Cancel | undefined;

  constructor(res: Response, record: RequestRecord, validity: TokenValidity, deps: ExchangeDependencies) {
    this.body = RequestBody.of(res.req, deps.memory);
    this.record = record;
    this.validity = validity;
    this.#res = res;
    this.#deps = deps;
    // This goes before the request is logged, so that a wait which the app breaks off is counted.
    res.prependListener('close', () => this.#close());
  }

  /** Token, permit, attempt, decide, relay. It rejects with a `Problem` when the sidecar has to answer by itself. */
  async run(): Promise<void> {
    this.#deps.retryBudget.refill();
    let plan = this.#withTokenInHand() ?? (await this.#waitForToken());
    while (plan) {
      const permit = this.#tryAcquire(plan) ?? (await this.#waitForPermit(plan));
      if (!permit) break;
      const outcome = await this.#attempt(permit, plan);
      plan = await this.#decide(outcome);
    }
    this.#relay();
  }

  // Token. This only sees to it that there is one: the attempt picks it, at the last moment.

  #withTokenInHand(): SendPlan | undefined {
    const { events, settings } = this.#deps;
    if (!this.validity.usableToken()) return undefined;
    events.lookup('hit');
    return { deadline: this.record.arrivedAt + settings.queueTimeout };
  }

  /** The retry loop handles a missing token as it does a failed attempt. */
  async #waitForToken(): Promise<SendPlan | undefined> {
    const plan = await this.#decide({ kind: 'no token' });
    if (!this.isClosed) this.#deps.events.lookup(plan ? 'waited' : 'failed');
    return plan;
  }

  // Permit

  #tryAcquire(plan: SendPlan): Permit | undefined {
    return this.#isHeldByPipelining || !this.#maySend
      ? undefined
      : this.#deps.queue.tryAcquire(this.#permitRequestFor(plan));
  }

  /** Undefined when the app has hung up, or is better served by the last attempt's outcome than by a refusal. */
  async #waitForPermit(plan: SendPlan): Promise<Permit | undefined> {
    if (this.#isHeldByPipelining) await this.wait(new Promise((resolve) => this.#res.once('socket', resolve)));
    const result = this.#maySend ? await this.#enqueue(plan) : undefined;
    // While it waited, the app may have hung up, or a body that is still coming in may have outgrown its copy.
    if (result instanceof Permit && this.#maySend) return result;

    this.#retryLoop?.notSent();
    if (result instanceof Permit) result.release();
    if (result instanceof Problem && !(plan.isOptional && this.#lastAttempt)) throw result;
    return undefined;
  }

  async #enqueue(plan: SendPlan): Promise<Permit | Problem | undefined> {
    const { queue } = this.#deps;
    const pending = queue.enqueue(this.#permitRequestFor(plan));
    // A response that is still in its connection has to go, or the request might be waiting for itself.
    if (pending.isWaiting && !queue.hasFreeConnection && this.blocksConnection) {
      this.#lastAttempt?.close();
      this.#lastAttempt = undefined;
    }
    await this.wait(pending.outcome);
    pending.cancel();
    return pending.outcome;
  }

  #permitRequestFor({ deadline, isRetry, notBefore, wasThrottled }: SendPlan): PermitRequest {
    const { priority, route, arrivedAt } = this.record;
    // Most requests wait for a connection for as long as the queue moves. These two kinds keep to their deadline.
    const mayBePassedForEver = priority === 'background';
    const hasOutcomeToGive = isRetry && !this.blocksConnection;
    const connectionDeadline = mayBePassedForEver || hasOutcomeToGive ? deadline : undefined;
    return { sender: this.record, priority, route, arrivedAt, deadline, connectionDeadline, notBefore, wasThrottled };
  }

  /** A pipelined request cannot end before the ones ahead of it, so it must not take what they may need for a retry. */
  get #isHeldByPipelining(): boolean {
    return !this.#res.socket && !this.#deps.queue.hasSpareCapacity;
  }

  get #maySend(): boolean {
    return !this.isClosed && this.canSendAgain;
  }

  // Attempt

  #attempt(permit: Permit, plan: SendPlan): Promise<Outcome> {
    this.permitAt = this.#deps.clock.now();
    this.#lastAttempt?.close();
    this.#lastAttempt = this.#deps.startAttempt(this, permit, plan);
    this.record.attempts++;
    this.record.trace?.attempt(this.#lastAttempt, plan.reason);
    return this.#lastAttempt.outcome;
  }

  send(listener: CallListener): Call {
    return this.#deps.proxyRequest(this.#res.req, listener);
  }

  // Decide

  /** How to send it next, after any wait that this takes. Undefined when the app gets what there is. */
  #decide(outcome: Outcome): Promise<SendPlan | undefined> | undefined {
    this.validity.note(outcome);
    if (isServed(outcome)) this.#deps.speed.served(outcome);
    else this.#retryLoop ??= new RetryLoop(this, this.#deps);
    return this.#retryLoop?.after(outcome);
  }

  // Relay

  #relay(): void {
    if (this.isClosed) return;
    const attempt = this.#lastAttempt;
    this.body?.forget();
    // A 401 would pass for a document outside the subscription.
    if (this.#retryLoop?.lacksToken) throw this.#noToken();
    if (!attempt?.response || attempt.problem) throw attempt?.problem ?? this.#noResponse();
    if (this.#deps.inFlight.isDraining) this.#res.shouldKeepAlive = false;
    this.record.attempt = attempt;
    const isError = (attempt.response.statusCode ?? 0) >= 400;
    relay(
      attempt,
      attempt.response,
      this.#res,
      this.#deps.settings.upstreamUrl,
      isError ? this.#keepErrorBody() : undefined,
    );
  }

  /** The vendor's ErrorId is read from this once the response is out. */
  #keepErrorBody(): (chunk: Buffer) => void {
    const chunks: Buffer[] = [];
    let room = ERROR_BODY.bytes;
    this.record.errorBody = chunks;
    return (chunk) => {
      if (room > 0 && chunks.length < ERROR_BODY.chunks) chunks.push(Buffer.from(chunk.subarray(0, room)));
      room -= chunk.length;
    };
  }

  #noResponse(): Problem {
    if (this.record.attempts > 0 && !this.#lastAttempt) {
      const detail = 'Its body grew too large to be sent again, while it waited for one of LI_MAX_CONNECTIONS.';
      return new Problem('overloaded', detail, { retryAfter: 1000 });
    }
    return this.#noToken();
  }

  #noToken(): Problem {
    const { failure, nextCallIn } = this.validity.tokenManager;
    const why = failure
      ? `${failure.message} ${failure.advice}`
      : 'The token call has not ended within LI_TOKEN_TIMEOUT.';
    const code = failure?.rejected ? 'credentials_rejected' : 'token_unavailable';
    return new Problem(code, `There is no valid token. ${why}`, {
      retryAfter: Math.min(nextCallIn, MAX_TOKEN_RETRY_AFTER),
    });
  }

  #close(): void {
    this.isClosed = true;
    this.#endWait?.();
    this.#lastAttempt?.onAppClosed();
    this.body?.discard();
    this.#deps.pressure.ended(this);
  }

  // What `RetryLoop` asks of the request

  get isIdempotent(): boolean {
    return IDEMPOTENT.has(this.#res.req.method);
  }

  get canSendAgain(): boolean {
    return this.body?.canBeSent ?? true;
  }

  get blocksConnection(): boolean {
    return this.#lastAttempt?.isClosed === false;
  }

  /** Every wait goes through here. It ends with `work`, after `limit`, or when the app hangs up. */
  wait(work: Promise<unknown> | undefined, limit?: number, isBackOff = false): Promise<void> {
    const { clock } = this.#deps;
    const startedAt = clock.now();
    this.#lastAttempt?.bufferResponse();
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
    return this.isIdempotent && this.canSendAgain && this.#deps.settings.retryTimeout > 0;
  }

  /** A response that breaks off after it has begun must never look whole to the app. */
  onProblem(problem: Problem): void {
    const res = this.#res;
    if (!res.headersSent) return;
    this.record.problem = problem;
    this.#deps.events.problem(problem);
    // An HTTP/1.0 body ends where the connection does, so only a reset shows that it is not whole.
    if (res.req.httpVersion === '1.0') res.socket?.resetAndDestroy();
    res.destroy();
  }

  onChunk(bytes: number): void {
    this.bytesMoved += bytes;
    this.#deps.onBytes?.(bytes);
    if (!this.isClosed) this.#deps.pressure.moved(this);
  }

  cut(): void {
    const { events } = this.#deps;
    events.nearMemoryLimit('cut');
    this.record.problem = new Problem('overloaded', 'A download or upload was cut, as memory is near its limit.');
    events.problem(this.record.problem);
    this.#lastAttempt?.reset();
    this.#res.req.socket.resetAndDestroy();
    this.#close();
  }
}
