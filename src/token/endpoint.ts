import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import type { Destination } from '../upstream/destinations.ts';
import { describeFault, isStaleConnection } from '../upstream/network-fault.ts';
import type { Clock } from '../util/clock.ts';
import { formatDuration } from '../util/duration.ts';
import { LIMITS } from '../util/limits.ts';
import { readBody } from '../util/read-body.ts';
import { retryAfterOf } from '../util/retry-after.ts';
import { type CredentialSettings, type Credentials, Secret } from '../util/secret.ts';
import { VERSION } from '../util/version.ts';
import { badResponse } from './error-response.ts';
import { readResponse } from './response.ts';
import { usableUntil } from './schedule.ts';
import { type Token, TokenFailure, type TokenSource } from './token.ts';

const ASSUMED_LIFETIME = 300_000;

/** What a token call tells its span. */
export interface TokenCallTrace {
  /** It met a connection that the vendor had closed, and goes again on a new one. */
  resent(): void;
  responded(response: IncomingMessage): void;
  end(failure?: TokenFailure): void;
}

interface EndpointOptions {
  destination: Destination;
  subsite: string;
  settings: Credentials & {
    credentialSettings: CredentialSettings;
    clientAuth: 'body' | 'basic';
    tokenParams: URLSearchParams | undefined;
    tokenTimeout: number;
  };
  clock: Clock;
  /** Called for the first response that does not say how long its token lives. */
  onAssumedLifetime(lifetime: number): void;
  /** Begins the span of a call, if it is sampled. */
  traceCall?(subsite: string): TokenCallTrace | undefined;
}

interface Call {
  headers: OutgoingHttpHeaders;
  body: string;
  /** Every form in which the vendor could repeat the credentials. */
  secrets: string[];
  trace?: TokenCallTrace;
}

interface Reply {
  response: IncomingMessage;
  /** Undefined when it is over the size limit. */
  body: Buffer | undefined;
}

/** The client of the vendor's `POST /token`. */
export class TokenEndpoint implements TokenSource {
  readonly #options: EndpointOptions;
  #hasAssumed = false;
  /** Never sent. An error's text may repeat the last token, also one that has expired, and it is masked there. */
  #toMask: Secret | undefined;

  constructor(options: EndpointOptions) {
    this.#options = options;
  }

  async obtain(held?: Token): Promise<Token> {
    const trace = this.#options.traceCall?.(this.#options.subsite);
    try {
      const token = await this.#ask({ ...this.#compose(), trace }, held);
      trace?.end();
      return token;
    } catch (error) {
      trace?.end(TokenFailure.from(error));
      throw error;
    }
  }

  async #ask(call: Call, held: Token | undefined): Promise<Token> {
    const { clock, settings } = this.#options;
    const askedAt = clock.now();
    const { response, body } = await this.#post(call, askedAt + settings.tokenTimeout, true);

    this.#toMask = held?.value ?? this.#toMask;
    const secrets = [...call.secrets, ...(this.#toMask ? [this.#toMask.reveal()] : [])];
    const grant = readResponse(
      { status: response.statusCode ?? 0, headers: response.headers, body },
      secrets,
      clock.wall(),
      settings.credentialSettings,
    );
    if (grant instanceof TokenFailure) {
      grant.retryAfter = retryAfterOf(response.headers, clock.wall());
      throw grant;
    }
    if (!grant.lifetime && !this.#hasAssumed) {
      this.#hasAssumed = true;
      this.#options.onAssumedLifetime(ASSUMED_LIFETIME);
    }
    const token = { value: new Secret(grant.accessToken), askedAt, lifetime: grant.lifetime ?? ASSUMED_LIFETIME };
    this.#toMask = token.value;
    if (clock.now() < usableUntil(token)) return token;
    throw badResponse('took longer than the life of the token that it gave', 'If it lasts, tell Legal Intelligence.');
  }

  #compose(): Call {
    const { settings, subsite } = this.#options;
    const id = settings.clientId.current.reveal();
    const secret = settings.clientSecret.current.reveal();
    // RFC 6749 §2.3.1: each is form-encoded before the two are joined.
    const basic = Buffer.from(`${formEncode(id)}:${formEncode(secret)}`).toString('base64');
    const inBody = settings.clientAuth === 'body';
    const form = new URLSearchParams({
      grant_type: 'client_credentials',
      ...(inBody && { client_id: id, client_secret: secret }),
    });
    for (const [name, value] of settings.tokenParams ?? []) form.append(name, value);
    return {
      headers: {
        'Content-Type': 'application/x-www-form-urlencoded',
        'X-SubSiteCode': subsite,
        'Cache-Control': 'no-cache',
        Accept: 'application/json',
        // Without this header a server may choose any compression (RFC 9110 §12.5.3).
        'Accept-Encoding': 'identity',
        'User-Agent': `li-token-proxy/${VERSION}`,
        ...(!inBody && { Authorization: `Basic ${basic}` }),
      },
      body: form.toString(),
      secrets: [
        basic,
        ...[id, secret].flatMap((text) => [text, formEncode(text), formEncode(text).replaceAll('+', '%20')]),
      ],
    };
  }

  #post(call: Call, deadline: number, mayRepeat: boolean): Promise<Reply> {
    const { destination, clock, settings } = this.#options;
    const { url, agent } = destination;
    const request = agent.request({ method: 'POST', path: url.pathname + url.search, headers: call.headers });

    return new Promise((resolve, reject) => {
      let hasResponse = false;
      const fail = (failure: TokenFailure): void => {
        cancelTimeout();
        reject(failure);
        mayRepeat = false;
        request.destroy();
      };
      const onError = (error: unknown): void => {
        if (mayRepeat && !hasResponse && isStaleConnection(error, request)) {
          cancelTimeout();
          agent.dropIdle();
          call.trace?.resent();
          resolve(this.#post(call, deadline, false));
        } else {
          agent.onFailure(request);
          fail(new TokenFailure(describeFault(error, url, 'LI_UPSTREAM_URL (or LI_TOKEN_URL)')));
        }
      };
      const cancelTimeout = clock.after(deadline - clock.now(), () => {
        const stall = request.socket ? undefined : agent.connector.stall;
        const late = `no response from ${url.host} within ${formatDuration(settings.tokenTimeout)}.`;
        const slow =
          'The connection was made, so the server is slow. If it lasts, raise LI_TOKEN_TIMEOUT or tell Legal Intelligence.';
        const { step = 'answer', cause = late, advice = slow } = stall ?? {};
        agent.onFailure(request);
        fail(new TokenFailure({ step, cause: `The token call timed out${stall ? '.' : ':'} ${cause}`, advice }));
      });

      request.on('error', onError).on('response', (response) => {
        hasResponse = true;
        agent.onResponse(request, response.statusCode ?? 0);
        call.trace?.responded(response);
        readBody(response, LIMITS.tokenResponseBytes).then((body) => {
          cancelTimeout();
          resolve({ response, body });
          if (!body) request.destroy();
        }, onError);
      });
      request.end(call.body);
    });
  }
}

function formEncode(text: string): string {
  return new URLSearchParams({ _: text }).toString().slice(2);
}
