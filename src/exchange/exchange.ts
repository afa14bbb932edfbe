import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import { Problem } from '../errors/problem.ts';
import type { Transfer } from '../memory/pressure.ts';
import { pauseUntil } from '../pacing/api-pause.ts';
import type { Pacer, RatePermit } from '../pacing/pacer.ts';
import { isServed, type Outcome } from '../recovery/outcome.ts';
import { Recovery } from '../recovery/recovery.ts';
import type { TokenJudge } from '../recovery/token-judge.ts';
import type { Cancel } from '../time/clock.ts';
import { formatDuration } from '../time/duration.ts';
import type { Token } from '../token/token.ts';
import { Attempt, type Outgoing } from './attempt.ts';
import type { RequestContext, RequestRecord } from './context.ts';
import { framingOf, requestFields } from './headers.ts';
import { relay } from './relay.ts';
import { RequestBody } from './request-body.ts';

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);

interface Sending {
  reason?: string;
  /** In place of the token that is current when it leaves. */
  token?: Token;
  /** A retry is not worth sending after this time. A replay may wait as long as a new request, if that is longer. */
  deadline: number;
  isRetry?: true;
}

const FIRST: Sending = { deadline: 0 };

/** One request of the app's, from its arrival to its answer. If it fails, `Recovery` says when to send it again. */
export class Exchange implements Outgoing, Transfer {
  readonly method: string;
  readonly target: string;
  readonly framing: IncomingHttpHeaders;
  readonly fields: string[];
  readonly body: RequestBody | undefined;
  readonly judge: TokenJudge;
  startedAt: number;
  isClosed = false;
  bytesMoved = 0;

  readonly #res: ServerResponse;
  readonly #record: RequestRecord;
  readonly #context: RequestContext;
  #attempt: Attempt | undefined;
  #interrupt: (() => void) | undefined;

  constructor(res: ServerResponse, record: RequestRecord, judge: TokenJudge, context: RequestContext) {
    const { req } = res;
    this.method = req.method ?? '';
    this.target = req.url ?? '';
    this.framing = framingOf(req.headers);
    this.fields = requestFields(req);
    this.body = RequestBody.of(req, context.memory, context.limits.replayBytesEach);
    this.judge = judge;
    this.startedAt = record.arrivedAt;
    this.#res = res;
    this.#record = record;
    this.#context = context;
    // This goes before the request is logged, so that a wait which the app breaks off is counted.
    res.prependListener('close', () => this.#close());
  }

  async run(): Promise<void> {
    const context = this.#context;
    try {
      const hasToken = this.judge.keeper.current() !== undefined;
      if (hasToken) context.events.lookup('hit');
      context.retryBudget.refill();
      const outcome: Outcome | undefined = hasToken ? await this.send(FIRST) : { kind: 'no token' };
      if (outcome && !isServed(outcome)) await new Recovery(this, outcome, context).run();

      // The app gets what the last attempt brought.
      const attempt = this.#attempt;
      if (this.isClosed) return;
      if (!hasToken && !attempt) context.events.lookup('failed');
      this.body?.forget();
      if (!attempt?.answer || attempt.problem) throw attempt?.problem ?? this.#noAnswer();
      relay(attempt, attempt.answer, this.#res, context);
    } catch (error) {
      this.#record.trace?.failed(error);
      throw error;
    }
  }

  get arrivedAt(): number {
    return this.#record.arrivedAt;
  }

  get isIdempotent(): boolean {
    return IDEMPOTENT.has(this.method);
  }

  get canSendAgain(): boolean {
    return this.body?.canBeSent ?? true;
  }

  get blocksConnection(): boolean {
    return this.#attempt?.isClosed === false;
  }

  get awaitsFirstByte(): boolean {
    return this.isIdempotent && this.canSendAgain && this.#context.settings.retryTimeout > 0;
  }

  async send(sending: Sending): Promise<Outcome | undefined> {
    const { pacer, slots, events, speed, clock } = this.#context;
    if (sending !== FIRST && this.#record.attempts === 0) events.lookup('waited');
    // A pipelined request cannot end before the ones ahead of it, so it must not take what they may need for a retry.
    if (!this.#res.socket && (pacer || !slots.hasPlenty))
      await this.#waitFor((end) => void this.#res.once('socket', end));
    if (this.isClosed) return undefined;
    const permit = pacer && (await this.#waitForPermit(sending, pacer));
    if (pacer && !permit) return undefined;
    if (permit && sending === FIRST) this.startedAt = clock.now();
    let isSending = false;
    try {
      if (!this.#maySend() || !(slots.take() || (await this.#waitForSlot(sending)))) return undefined;
      // While it waited, the app may have hung up, or a body that is still coming in may have outgrown its limit.
      isSending = this.#maySend();
      if (!isSending) return void slots.release();
    } finally {
      if (!isSending) permit?.over();
    }
    const attempt = this.#startAttempt(sending, permit);
    const outcome = await attempt.outcome;
    this.judge.note(outcome);
    if (isServed(outcome)) speed.served(outcome);
    return outcome;
  }

  async wait(work: Promise<unknown> | undefined, limit: number | undefined, isPause: boolean): Promise<void> {
    const start = (end: () => void): undefined => void work?.then(end);
    await this.#waitFor<void>(start, limit, !isPause);
  }

  /** An answer that breaks off after it has begun must never look whole to the app. */
  onProblem(problem: Problem): void {
    const res = this.#res;
    if (!res.headersSent) return;
    this.#context.events.problem(problem);
    // An HTTP/1.0 body ends where the connection does, so only a reset shows that it is not whole.
    if (res.req.httpVersion === '1.0') res.socket?.resetAndDestroy();
    res.destroy();
  }

  onPiece(bytes: number): void {
    this.bytesMoved += bytes;
    if (!this.isClosed) this.#context.pressure.moved(this);
  }

  cut(): void {
    const { events } = this.#context;
    events.nearMemoryLimit('cut');
    events.problem(new Problem('overloaded', 'A download or upload was cut, as memory is near its limit.'));
    this.#attempt?.reset();
    this.#res.req.socket.resetAndDestroy();
    this.#close();
  }

  #dropAttempt(): void {
    this.#attempt?.close();
    this.#attempt = undefined;
  }

  #maySend(): boolean {
    return !this.isClosed && this.canSendAgain;
  }

  #startAttempt({ token, reason }: Sending, permit: RatePermit | undefined): Attempt {
    this.#attempt?.close();
    const { api } = this.#context;
    // A request gets one replay for a stale connection, so it must not meet another that has gone idle since.
    if (reason === 'stale_connection') api.agent.dropIdle();
    this.#attempt = new Attempt(this, this.#context, permit, token);
    this.#record.attempts++;
    this.#record.trace?.attempt(this.#attempt, reason);
    return this.#attempt;
  }

  /** Undefined when the turn would come too late, and the app is better served by the outcome that there is. */
  async #waitForPermit({ reason, deadline, isRetry }: Sending, pacer: Pacer): Promise<RatePermit | undefined> {
    const { settings, clock } = this.#context;
    const place = pacer.join(
      this.arrivedAt,
      isRetry ? deadline : Math.max(deadline, this.startedAt + settings.queueTimeout),
    );
    await this.#waitFor<unknown>((end) => {
      void place.outcome.then(end);
      return place.leave;
    });
    const wait = await place.outcome;
    if (typeof wait !== 'number') return wait;
    if (this.isClosed || isRetry || reason === 'rate_limited') return undefined;
    const pause = pacer.pause.wait;
    const cause = pause > wait / 2 ? pauseUntil(clock.wall() + pause) : 'LI_RATE_LIMIT is used up';
    const detail = `${cause}. This request's turn is ${formatDuration(wait)} away, past LI_QUEUE_TIMEOUT.`;
    throw new Problem('rate_limited', detail, { retryAfter: wait });
  }

  async #waitForSlot({ deadline, isRetry }: Sending): Promise<boolean> {
    const { slots, clock, settings } = this.#context;
    // An answer that is still in its connection has to go, or the request would be waiting for itself.
    const mustLetGo = this.blocksConnection;
    // True with a slot, false when none comes free, and undefined after the deadline or a hang-up.
    const waiting = this.#waitFor<boolean>(
      (end) => {
        slots.join(end, this.#attempt !== undefined);
        return () => slots.leave(end);
      },
      mustLetGo || !isRetry ? undefined : deadline - clock.now(),
    );
    if (mustLetGo) this.#dropAttempt();
    const isGranted = await waiting;
    if (isGranted !== false) return isGranted === true;
    const detail = `No connection to the API came free for ${formatDuration(settings.upstreamTimeout)}: all of LI_MAX_CONNECTIONS are busy with long answers, or with apps that read slowly.`;
    throw new Problem('overloaded', detail, { retryAfter: 1000 });
  }

  /** Every wait goes through here. Undefined when `limit` passed, or when the app hung up. */
  #waitFor<T>(
    start: (end: (result: T) => void) => Cancel | undefined,
    limit?: number,
    counts = true,
  ): Promise<T | undefined> {
    const { clock } = this.#context;
    const startedAt = clock.now();
    this.#attempt?.putAside();
    this.body?.readAhead();
    return new Promise((resolve) => {
      let isOver = false;
      const end = (result?: T): void => {
        if (isOver) return;
        isOver = true;
        cancelTimer?.();
        cancel?.();
        if (counts) this.#record.waited += clock.now() - startedAt;
        resolve(result);
      };
      const cancelTimer = limit === undefined ? undefined : clock.after(limit, end);
      const cancel = start(end);
      this.#interrupt = end;
    });
  }

  #noAnswer(): Problem {
    if (this.#record.attempts > 0 && !this.#attempt) {
      const detail = 'Its body grew too large to be sent again, while it waited for one of LI_MAX_CONNECTIONS.';
      return new Problem('overloaded', detail, { retryAfter: 1000 });
    }
    const { failure, nextAt } = this.judge.keeper;
    const why = failure
      ? `${failure.message} ${failure.advice}`
      : 'The token call has not ended within LI_TOKEN_TIMEOUT.';
    const code = failure?.rejected ? 'credentials_rejected' : 'token_unavailable';
    return new Problem(code, `There is no valid token. ${why}`, { retryAfter: nextAt - this.#context.clock.now() });
  }

  /** The answer is out, or the app has hung up. */
  #close(): void {
    this.isClosed = true;
    this.#interrupt?.();
    this.#attempt?.close();
    this.body?.discard();
    this.#context.pressure.ended(this);
  }
}
