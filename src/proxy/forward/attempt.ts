import type { ClientRequest, IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { AccountSettings } from '../../config/settings.ts';
import type { Turn } from '../../queue/permit.ts';
import type { Answer, Outcome } from '../../retry/outcome.ts';
import type { SendPlan } from '../../retry/retry-loop.ts';
import type { TokenJudge } from '../../retry/token-validity.ts';
import type { MemoryBudget } from '../../runtime/memory/buffer-quota.ts';
import type { Token } from '../../token/token.ts';
import type { Destination } from '../../upstream/destinations.ts';
import { ConnectError, describeFault, isStaleConnection } from '../../upstream/network-fault.ts';
import { sendReset } from '../../upstream/resets.ts';
import type { Watchdog } from '../../upstream/watchdog.ts';
import type { Clock } from '../../util/clock.ts';
import { type Trouble, VENDORS_FAULT } from '../../util/diagnosis.ts';
import { formatDuration } from '../../util/duration.ts';
import type { Limits } from '../../util/limits.ts';
import { Problem } from '../../util/problem.ts';
import { retryAfterOf } from '../../util/retry-after.ts';
import { HeldAnswer } from './held-response.ts';
import type { Call, CallApi, CallListener } from './proxy-middleware.ts';
import type { RequestBody } from './request-body.ts';

/** An app that hangs up after this much silence may have met a dead connection, or an API that hangs. */
const SUSPECT_SILENCE = 2000;
/** Silence for this long counts as a failure, although the answer may yet come. */
const LONG_SILENCE = 10_000;
/** A head without a body waits this long for its first bytes, so that an API which dies after it can be tried again. */
const FIRST_BYTE_TIME = 200;

/** The request that an attempt sends. */
export interface Outgoing {
  readonly method: string;
  /** The path and query, as the app sent them. */
  readonly target: string;
  /** The fields that frame the body. */
  readonly framing: IncomingHttpHeaders;
  /** All other fields: names and values in turn, as in `rawHeaders`. */
  readonly fields: string[];
  readonly body?: RequestBody;
  readonly judge: TokenJudge;
  /** It could be sent again if its answer broke off before the first byte. */
  readonly awaitsFirstByte?: boolean;
  /** The attempt has got a problem, perhaps after its outcome. */
  onProblem?(problem: Problem): void;
  /** A piece of its body, or of its answer's, has passed. */
  onPiece?(bytes: number): void;
}

export interface AttemptParts {
  readonly settings: Pick<AccountSettings, 'renewOn' | 'upstreamTimeout' | 'rateLimit'>;
  readonly limits: Limits;
  readonly api: Destination;
  readonly callApi: CallApi;
  readonly watchdog: Watchdog;
  readonly memory: MemoryBudget;
  readonly clock: Clock;
}

type Manner = Pick<SendPlan, 'token' | 'reason'>;
export type StartAttempt = (outgoing: Outgoing, turn: Turn, manner: Manner) => Attempt;

/**
 * One call to the API. It releases its turn once the connection is free and the app has read the answer: an answer that
 * is read slowly keeps its turn, which bounds the memory in such answers.
 */
export class Attempt implements CallListener {
  readonly outcome: Promise<Outcome>;
  answer: IncomingMessage | undefined;
  problem: Problem | undefined;
  isClosed = false;
  watchdogIndex = 0;
  waitingSince: number | undefined;

  readonly #outgoing: Outgoing;
  readonly #turn: Turn;
  readonly #parts: AttemptParts;
  readonly #call: Call;
  readonly #sentAt: number;
  #resolve!: (outcome: Outcome) => void;
  #request: ClientRequest | undefined;
  #token: Token | undefined;
  #held: HeldAnswer | undefined;
  #quietTicks = 0;
  #isConnectionFree = false;

  constructor(outgoing: Outgoing, turn: Turn, { token, reason }: Manner, parts: AttemptParts) {
    this.#outgoing = outgoing;
    this.#turn = turn;
    this.#parts = parts;
    this.#token = token;
    this.#sentAt = parts.clock.now();
    this.waitingSince = this.#sentAt;
    this.outcome = new Promise((resolve) => {
      this.#resolve = resolve;
    });
    // A request gets one replay for a stale connection, so it must not meet another that has gone idle since.
    if (reason === 'stale_connection') parts.api.agent.dropIdle();
    parts.watchdog.add(this);
    this.#call = parts.callApi(outgoing, this);
  }

  /** The call is not silent. `bytes` are those of a piece of a body, in either direction. */
  onProgress(bytes = 0): void {
    this.#quietTicks = 0;
    if (bytes > 0) this.#outgoing.onPiece?.(bytes);
  }

  /** The token is picked only now: queueing and connecting may have taken longer than it had left. */
  onSocket(request: ClientRequest): void {
    this.#request = request;
    request.on('information', () => this.onProgress());
    request.on('close', () => {
      // Node closes the socket, and reports no error, on a 101 that nobody asked for.
      if (!this.answer) this.onError({ code: 'HPE_UNEXPECTED_UPGRADE' });
      this.#onConnectionFree();
    });
    const { keeper } = this.#outgoing.judge;
    this.#token = this.#token ? keeper.ifUsable(this.#token) : keeper.current();
    if (this.#token) this.#write(request, this.#token);
    else this.#settle({ kind: 'no token' });
  }

  onAnswer(answer: IncomingMessage): void {
    const { statusCode: status = 0, headers } = answer;
    const token = this.#token;
    if (status < 200 || !token) {
      this.onError({ code: 'HPE_INVALID_STATUS' });
      return;
    }
    const { settings, clock, api } = this.#parts;
    const answeredAt = clock.now();
    const outcome: Answer = {
      kind: refusesToken(status, headers, settings.renewOn) ? 'refused' : 'answered',
      token,
      status,
      retryAfter: status >= 408 ? retryAfterOf(headers, clock.wall()) : undefined,
      wasPaced: settings.rateLimit !== undefined,
      sentAt: this.#sentAt,
      answeredAt,
      took: answeredAt - (this.waitingSince ?? answeredAt),
    };
    this.answer = answer;
    this.waitingSince = undefined;
    this.onProgress();
    this.#turn.answered(status, outcome.retryAfter);
    if (this.#request) api.agent.onResponse(this.#request, status);
    if (!this.#outgoing.awaitsFirstByte || outcome.kind === 'refused' || status >= 500) this.#resolve(outcome);
    // Only then has Node parsed the bytes that came with the head.
    else process.nextTick(() => this.#awaitFirstBytes(answer, outcome));
  }

  onError(error: unknown): void {
    // A connection that was still being made counts until now, also for an app that has hung up.
    if (!this.#request) this.#onConnectionFree();
    // After a whole answer an error is harmless: the API hung up on the rest of an upload, say.
    if (this.isClosed || this.answer?.complete) return;
    const trouble = describeFault(error, this.#parts.api.url, 'LI_UPSTREAM_URL');
    const { cause, advice, type, retryAfter } = trouble;
    let outcome: Outcome = { kind: 'failed', trouble };
    if (error instanceof ConnectError) {
      if (type !== 'tls_certificate_error' && !retryAfter) outcome = { kind: 'not sent', trouble };
    } else if (type === 'connection_terminated') {
      outcome = { kind: 'reset', trouble, isStale: !this.answer && isStaleConnection(error, this.#request) };
      this.#suspectConnection();
    }
    this.#settle(outcome, new Problem('upstream_unreachable', `${cause} ${advice}`, { type }));
  }

  /** Time spent waiting for the app, to send or to read, is not the API's silence. It has a limit of its own. */
  tick(step: number): void {
    const { settings, limits, clock } = this.#parts;
    const { answer } = this;
    const waitsForUpload = this.#outgoing.body?.waitsForApp;
    const waitsForApp = waitsForUpload || (answer && (answer.complete || !answer.readableFlowing));
    // The first tick may come at once, so it counts for nothing.
    const quiet = this.#quietTicks++ * step;
    if (waitsForUpload && !answer) this.waitingSince = clock.now();
    if (waitsForApp) {
      if (quiet < limits.appStall) return;
      const detail = `The app neither sent nor read anything for ${formatDuration(limits.appStall)}.`;
      this.#settle({ kind: 'abandoned' }, new Problem('bad_request', detail, { status: 408 }));
    } else if (quiet >= settings.upstreamTimeout) {
      const outcome = this.#silence(settings.upstreamTimeout, ' (LI_UPSTREAM_TIMEOUT)');
      this.#suspectConnection();
      this.#settle(outcome, new Problem('upstream_timeout', outcome.trouble.cause));
    } else if (!answer && quiet >= LONG_SILENCE && quiet - step < LONG_SILENCE) {
      this.#outgoing.judge.note(this.#silence(LONG_SILENCE));
    }
  }

  /** The answer may yet be replaced by a better one. */
  putAside(): void {
    const { memory } = this.#parts;
    if (!this.answer || this.#held || this.isClosed) return;
    this.#held = new HeldAnswer(this.answer, memory, () => this.#end());
  }

  /** The part of the answer that was read while it was put aside. */
  takeBack(): Buffer | undefined {
    return this.#held?.release();
  }

  /** Frees the connection for the next request if both messages are whole, and else cuts it. */
  close(): void {
    this.takeBack();
    if (this.isClosed) return;
    const isWaiting = !this.answer && !this.#outgoing.body?.waitsForApp;
    const silence = isWaiting ? this.#parts.clock.now() - this.#sentAt : 0;
    if (silence > SUSPECT_SILENCE) this.#suspectConnection();
    this.#settle(silence > SUSPECT_SILENCE ? this.#silence(silence) : { kind: 'abandoned' });
  }

  /** The app has its answer, or has hung up. */
  onAppClosed(): void {
    if (!this.isClosed) this.#turn.hungUp();
    this.close();
  }

  /** Ends the call so that the kernel drops what it still holds for the API. A plain close would go on sending that. */
  reset(): void {
    if (!this.isClosed && this.#request?.socket) sendReset(this.#request.socket);
    this.close();
  }

  #write(request: ClientRequest, token: Token): void {
    const { fields, body, judge } = this.#outgoing;
    try {
      for (let index = 0; index < fields.length; index += 2) {
        request.appendHeader(fields[index] as string, fields[index + 1] as string);
      }
      request.setHeader('Authorization', `Bearer ${token.value.reveal()}`);
      request.setHeader('X-SubSiteCode', judge.keeper.subsite);
      if (body) body.sendTo(request, (bytes) => this.onProgress(bytes));
      else request.end();
      this.#turn.sent();
    } catch {
      this.#settle({ kind: 'abandoned' }, new Problem('bad_request', 'A header of this request cannot be forwarded.'));
    }
  }

  /** If the connection breaks meanwhile, `onError` gives the outcome first. */
  #awaitFirstBytes(answer: IncomingMessage, outcome: Answer): void {
    if (answer.complete || answer.readableLength > 0) {
      this.#resolve(outcome);
      return;
    }
    const pass = (): void => {
      clearTimeout(timer);
      answer.off('readable', pass);
      this.#resolve(outcome);
    };
    const timer = setTimeout(pass, FIRST_BYTE_TIME);
    answer.on('readable', pass);
  }

  #silence(time: number, limit = ''): Outcome & { trouble: Trouble } {
    const { api, clock } = this.#parts;
    const stall = this.#request ? undefined : api.agent.connector.stall;
    const cause = `${api.url.host} was silent for ${formatDuration(time)}${limit}.`;
    const trouble = { cause: stall ? `${cause} ${stall.cause}` : cause, advice: stall?.advice ?? VENDORS_FAULT };
    return { kind: 'failed', trouble, silentSince: clock.now() - time };
  }

  #suspectConnection(): void {
    const { agent } = this.#parts.api;
    agent.onFailure(this.#request);
    // What killed one connection while it was idle, such as a firewall that forgot it, has killed the others too.
    if (this.#request?.reusedSocket && !this.answer) agent.dropIdle();
  }

  /** Gives the outcome, if there is none yet, and ends the call. */
  #settle(outcome: Outcome, problem?: Problem): void {
    this.problem ??= problem;
    this.#end();
    this.#resolve(outcome);
    if (problem) this.#outgoing.onProblem?.(problem);
  }

  #end(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.#parts.watchdog.remove(this);
    this.#outgoing.body?.detach();
    if (this.answer?.complete && this.#request?.writableEnded) this.answer.resume();
    else this.#call.cancel();
    if (this.#isConnectionFree) this.#turn.release();
  }

  #onConnectionFree(): void {
    this.#isConnectionFree = true;
    if (this.isClosed) this.#turn.release();
  }
}

/** Whether an answer says that the token is dead: by a status in LI_RENEW_ON, or by the challenge of RFC 6750 §3.1. */
export function refusesToken(status: number, headers: IncomingHttpHeaders, renewOn: readonly number[]): boolean {
  const challenge = headers['www-authenticate'];
  if (renewOn.includes(status)) return true;
  // A request that has succeeded must never be sent again.
  if (status < 300) return false;
  // The challenge may stand among others, and its parameters may come in any order.
  return !!challenge && /(^|, ?)bearer\s/i.test(challenge) && /[\s,]error ?= ?"?invalid_token\b/i.test(challenge);
}
