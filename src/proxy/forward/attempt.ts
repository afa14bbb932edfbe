import type { ClientRequest, IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { AccountSettings } from '../../config/settings.ts';
import type { Permit } from '../../queue/permit.ts';
import { kindOf } from '../../queue/sliding-window.ts';
import type { Outcome, ResponseOutcome } from '../../retry/outcome.ts';
import type { SendPlan } from '../../retry/retry-loop.ts';
import type { TokenValidity } from '../../retry/token-validity.ts';
import type { BufferQuota } from '../../runtime/memory/buffer-quota.ts';
import type { ObservedQuota } from '../../telemetry/observed-quota.ts';
import type { Token } from '../../token/token.ts';
import type { Destination } from '../../upstream/destinations.ts';
import { ConnectError, describeFault, isStaleConnection } from '../../upstream/network-fault.ts';
import { sendReset } from '../../upstream/resets.ts';
import type { Watchdog } from '../../upstream/watchdog.ts';
import type { Clock } from '../../util/clock.ts';
import { type Diagnosis, VENDORS_FAULT } from '../../util/diagnosis.ts';
import { formatDuration } from '../../util/duration.ts';
import type { Limits } from '../../util/limits.ts';
import { Problem } from '../../util/problem.ts';
import { retryAfterOf } from '../../util/retry-after.ts';
import { HeldResponse } from './held-response.ts';
import type { RequestBody } from './request-body.ts';

/** An app that hangs up after this much silence may have met a dead connection, or an API that hangs. */
const SUSPECT_SILENCE = 2000;
/** Silence for this long counts as a failure, although the response may yet come. */
const LONG_SILENCE = 10_000;
/** A head without a body waits this long for its first bytes, so that an API which dies after it can be tried again. */
const FIRST_BYTE_TIME = 200;

/** A call to the API that is under way. */
export interface Call {
  /** Cuts the connection. */
  cancel(): void;
}

export interface CallListener {
  /** The call has its connection, and nothing is written yet. `setHeaders` is called with the token to send. */
  onSocket(request: ClientRequest, setHeaders: (token: Token, subsite: string) => void): void;
  onResponse(response: IncomingMessage): void;
  /** May come more than once, and after `cancel`. */
  onError(error: unknown): void;
}

/** The request that an attempt sends. */
export interface Outgoing {
  send(listener: CallListener): Call;
  readonly body?: RequestBody;
  readonly validity: TokenValidity;
  /** It could be sent again if its response broke off before the first byte. */
  readonly awaitsFirstByte?: boolean;
  /** The attempt has got a problem, perhaps after its outcome. */
  onProblem?(problem: Problem): void;
  /** A piece of its body, or of its response's, has passed. */
  onChunk?(bytes: number): void;
}

export interface AttemptDependencies {
  readonly settings: Pick<AccountSettings, 'renewOn' | 'retryOn' | 'upstreamTimeout' | 'rateLimit'>;
  readonly limits: Limits;
  readonly api: Destination;
  readonly quota: Pick<ObservedQuota, 'note'>;
  readonly watchdog: Watchdog;
  readonly memory: BufferQuota;
  readonly clock: Clock;
}

type AttemptOptions = Pick<SendPlan, 'token'>;
export type StartAttempt = (outgoing: Outgoing, permit: Permit, options: AttemptOptions) => Attempt;

/**
 * One call to the API. It releases its permit once the connection is free and the app has read the response: a response that
 * is read slowly keeps its permit, which bounds the memory in such responses.
 */
export class Attempt implements CallListener {
  readonly outcome: Promise<Outcome>;
  response: IncomingMessage | undefined;
  problem: Problem | undefined;
  token: Token | undefined;
  isClosed = false;
  watchdogIndex = 0;
  waitingSince: number | undefined;

  readonly #outgoing: Outgoing;
  readonly #permit: Permit;
  readonly #deps: AttemptDependencies;
  readonly #call: Call;
  readonly #sentAt: number;
  #resolve!: (outcome: Outcome) => void;
  #request: ClientRequest | undefined;
  #held: HeldResponse | undefined;
  #quietTicks = 0;
  #isConnectionFree = false;

  constructor(outgoing: Outgoing, permit: Permit, { token }: AttemptOptions, deps: AttemptDependencies) {
    this.#outgoing = outgoing;
    this.#permit = permit;
    this.#deps = deps;
    this.token = token;
    this.#sentAt = deps.clock.now();
    this.waitingSince = this.#sentAt;
    this.outcome = new Promise((resolve) => {
      this.#resolve = resolve;
    });
    deps.watchdog.add(this);
    this.#call = outgoing.send(this);
  }

  /** The call is not silent. `bytes` are those of a piece of a body, in either direction. */
  onProgress(bytes = 0): void {
    this.#quietTicks = 0;
    if (bytes > 0) this.#outgoing.onChunk?.(bytes);
  }

  /** The token is picked only now: queueing and connecting may have taken longer than it had left. */
  onSocket(request: ClientRequest, setHeaders: (token: Token, subsite: string) => void): void {
    this.#request = request;
    request.on('information', () => this.onProgress());
    request.on('close', () => {
      // Node closes the socket, and reports no error, on a 101 that nobody asked for.
      if (!this.response) this.onError({ code: 'HPE_UNEXPECTED_UPGRADE' });
      this.#onConnectionFree();
    });
    const { tokenManager } = this.#outgoing.validity;
    const token = this.token ? tokenManager.ifUsable(this.token) : tokenManager.current();
    this.token = token;
    if (token) this.#write(request, () => setHeaders(token, tokenManager.subsite));
    else this.#settle({ kind: 'no token' });
  }

  onResponse(response: IncomingMessage): void {
    const { statusCode: status = 0, headers } = response;
    const token = this.token;
    if (status < 200 || !token) {
      this.onError({ code: 'HPE_INVALID_STATUS' });
      return;
    }
    const { settings, clock, api } = this.#deps;
    const respondedAt = clock.now();
    const limit = kindOf(settings.rateLimit);
    const retryAfter = status >= 408 ? retryAfterOf(headers, clock.wall()) : undefined;
    const outcome: ResponseOutcome = {
      kind: refusesToken(status, headers, settings.renewOn) ? 'refused' : 'responded',
      token,
      status,
      // Taken at its word, a 0 would use up the request's few tries in an instant.
      retryAfter: status === 429 && limit !== 'off' ? retryAfter || undefined : retryAfter,
      limit,
      isRetryable: settings.retryOn.includes(status),
      sentAt: this.#sentAt,
      respondedAt,
      took: respondedAt - (this.waitingSince ?? respondedAt),
    };
    this.response = response;
    this.waitingSince = undefined;
    this.onProgress();
    this.#deps.quota.note(outcome, headers);
    this.#permit.responded(status, outcome.retryAfter);
    if (this.#request) api.agent.onResponse(this.#request, status);
    if (!this.#outgoing.awaitsFirstByte || outcome.kind === 'refused' || status >= 500) this.#resolve(outcome);
    // Only then has Node parsed the bytes that came with the head.
    else process.nextTick(() => this.#awaitFirstBytes(response, outcome));
  }

  onError(error: unknown): void {
    // A connection that was still being made counts until now, also for an app that has hung up.
    if (!this.#request) this.#onConnectionFree();
    // After a whole response an error is harmless: the API hung up on the rest of an upload, say.
    if (this.isClosed || this.response?.complete) return;
    const diagnosis = describeFault(error, this.#deps.api.url, 'LI_UPSTREAM_URL');
    const { cause, advice, type, retryAfter } = diagnosis;
    let outcome: Outcome = { kind: 'failed', diagnosis };
    if (error instanceof ConnectError) {
      if (type !== 'tls_certificate_error' && !retryAfter) outcome = { kind: 'not sent', diagnosis };
    } else if (type === 'connection_terminated') {
      outcome = { kind: 'reset', diagnosis, isStale: !this.response && isStaleConnection(error, this.#request) };
      this.#deps.api.agent.onFailure(this.#request);
    }
    this.#settle(outcome, new Problem('upstream_unreachable', `${cause} ${advice}`, { type }));
  }

  /** Time spent waiting for the app, to send or to read, is not the API's silence. It has a limit of its own. */
  tick(step: number): void {
    const { settings, limits, clock } = this.#deps;
    const { response } = this;
    const waitsForUpload = this.#outgoing.body?.waitsForApp;
    const waitsForApp = waitsForUpload || (response && (response.complete || !response.readableFlowing));
    // The first tick may come at once, so it counts for nothing.
    const quiet = this.#quietTicks++ * step;
    if (waitsForUpload && !response) this.waitingSince = clock.now();
    if (waitsForApp) {
      if (quiet < limits.appStall) return;
      const detail = `The app neither sent nor read anything for ${formatDuration(limits.appStall)}.`;
      this.#settle({ kind: 'abandoned' }, new Problem('bad_request', detail, { status: 408 }));
    } else if (quiet >= settings.upstreamTimeout) {
      const outcome = this.#silence(settings.upstreamTimeout, ' (LI_UPSTREAM_TIMEOUT)');
      this.#deps.api.agent.onFailure(this.#request);
      this.#settle(outcome, new Problem('upstream_timeout', outcome.diagnosis.cause));
    } else if (!response && quiet >= LONG_SILENCE && quiet - step < LONG_SILENCE) {
      this.#outgoing.validity.note(this.#silence(LONG_SILENCE));
    }
  }

  /** Reads the response into memory, as a later attempt's may yet replace it. */
  bufferResponse(): void {
    const { memory } = this.#deps;
    if (!this.response || this.#held || this.isClosed) return;
    this.#held = new HeldResponse(this.response, memory, () => this.#end());
  }

  /** The part of the response that `bufferResponse` has read. */
  takeBuffered(): Buffer | undefined {
    return this.#held?.release();
  }

  /** Frees the connection for the next request if both messages are whole, and else cuts it. */
  close(): void {
    this.takeBuffered();
    if (this.isClosed) return;
    const isWaiting = !this.response && !this.#outgoing.body?.waitsForApp;
    const silence = isWaiting ? this.#deps.clock.now() - this.#sentAt : 0;
    if (silence > SUSPECT_SILENCE) this.#deps.api.agent.onFailure(this.#request);
    this.#settle(silence > SUSPECT_SILENCE ? this.#silence(silence) : { kind: 'abandoned' });
  }

  /** The app has its response, or has hung up. */
  onAppClosed(): void {
    if (!this.isClosed) this.#permit.hungUp();
    this.close();
  }

  /** Ends the call so that the kernel drops what it still holds for the API. A plain close would go on sending that. */
  reset(): void {
    if (!this.isClosed && this.#request?.socket) sendReset(this.#request.socket);
    this.close();
  }

  #write(request: ClientRequest, setHeaders: () => void): void {
    const { body } = this.#outgoing;
    try {
      setHeaders();
      if (body) body.sendTo(request, (bytes) => this.onProgress(bytes));
      else request.end();
      this.#permit.sent();
    } catch {
      this.#settle({ kind: 'abandoned' }, new Problem('bad_request', 'A header of this request cannot be forwarded.'));
    }
  }

  /** If the connection breaks meanwhile, `onError` gives the outcome first. */
  #awaitFirstBytes(response: IncomingMessage, outcome: ResponseOutcome): void {
    if (response.complete || response.readableLength > 0) {
      this.#resolve(outcome);
      return;
    }
    const pass = (): void => {
      cancelTimer();
      response.off('readable', pass);
      this.#resolve(outcome);
    };
    const cancelTimer = this.#deps.clock.after(FIRST_BYTE_TIME, pass);
    response.on('readable', pass);
  }

  #silence(time: number, limit = ''): Outcome & { diagnosis: Diagnosis } {
    const { api, clock } = this.#deps;
    const stall = this.#request ? undefined : api.agent.connector.stall;
    const cause = `${api.url.host} was silent for ${formatDuration(time)}${limit}.`;
    const diagnosis = { cause: stall ? `${cause} ${stall.cause}` : cause, advice: stall?.advice ?? VENDORS_FAULT };
    return { kind: 'failed', diagnosis, silentSince: clock.now() - time };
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
    this.#deps.watchdog.remove(this);
    this.#outgoing.body?.detach();
    if (this.response?.complete && this.#request?.writableEnded) this.response.resume();
    else this.#call.cancel();
    if (this.#isConnectionFree) this.#permit.release();
  }

  #onConnectionFree(): void {
    this.#isConnectionFree = true;
    if (this.isClosed) this.#permit.release();
  }
}

/** Whether a response says that the token is dead: by a status in LI_RENEW_ON, or by the challenge of RFC 6750 §3.1. */
export function refusesToken(status: number, headers: IncomingHttpHeaders, renewOn: readonly number[]): boolean {
  const challenge = headers['www-authenticate'];
  if (renewOn.includes(status)) return true;
  // A request that has succeeded must never be sent again.
  if (status < 300) return false;
  // The challenge may stand among others, and its parameters may come in any order.
  return !!challenge && /(^|, ?)bearer\s/i.test(challenge) && /[\s,]error ?= ?"?invalid_token\b/i.test(challenge);
}
