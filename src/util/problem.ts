import { STATUS_CODES } from 'node:http';

/** Every error that the sidecar itself answers with. `type` is for Proxy-Status (RFC 9209 §2.3). */
export const PROBLEMS = {
  token_unavailable: {
    status: 503,
    type: 'proxy_internal_response',
    when: 'There is no valid token, and the token endpoint fails.',
    remedy: 'Run `check`, and fix the step that it names. The sidecar recovers by itself.',
  },
  credentials_rejected: {
    status: 503,
    type: 'proxy_configuration_error',
    when: 'The vendor refused the credentials, and no valid token is left.',
    remedy: 'Correct the id, secret or subsite. A changed secret file is tried at once.',
  },
  upstream_unreachable: {
    status: 502,
    type: 'destination_unavailable',
    when: 'DNS, the connection or TLS failed, or the response was not HTTP.',
    remedy:
      'Follow `detail`. A company network may need `HTTPS_PROXY` or `LI_CA_FILE`. A POST may have been carried out.',
  },
  upstream_timeout: {
    status: 504,
    type: 'http_response_timeout',
    when: 'The API was silent for `LI_UPSTREAM_TIMEOUT`.',
    remedy: 'Try again, or raise the time-out.',
  },
  overloaded: {
    status: 503,
    type: 'connection_limit_reached',
    when: 'The requests in flight are too many or too large, no connection came free, or memory is near its limit.',
    remedy: 'Send fewer at once, and look at why the API is slow.',
  },
  rate_limited: {
    status: 429,
    type: 'http_request_denied',
    when: "The request's turn under `LI_RATE_LIMIT` would come too late.",
    remedy: 'Wait for `Retry-After`. `detail` names the cause.',
  },
  access_denied: {
    status: 403,
    otherStatuses: [401],
    type: 'http_request_denied',
    when: 'The access key is missing or wrong (401), or the host name or the web page is not allowed (403).',
    remedy: 'Send the key as Bearer token, or list the name in `LI_ALLOWED_HOSTS`.',
  },
  unknown_subsite: {
    status: 400,
    type: 'http_request_error',
    when: '`X-SubSiteCode` names a subsite that is not in `LI_SUBSITE`.',
    remedy: 'Add it there, or drop the header.',
  },
  bad_request: {
    status: 400,
    otherStatuses: [408, 413, 417, 431],
    type: 'http_request_error',
    when: 'The request is malformed or over a limit, or has a full URL as its target.',
    remedy: 'Correct the request. The sidecar is a base URL, not an `HTTP_PROXY`.',
  },
  method_not_allowed: {
    status: 405,
    type: 'http_request_denied',
    when: 'The method is CONNECT or TRACE, or the request could change something while `LI_READ_ONLY` is on.',
    remedy: 'Use the sidecar as a base URL. Send changes through a sidecar or an account that is not read-only.',
  },
  internal_error: {
    status: 500,
    type: 'proxy_internal_error',
    when: 'The sidecar has a bug.',
    remedy: 'Report it, with the log line.',
  },
} as const;

const USUAL_METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'];

export type ProblemCode = keyof typeof PROBLEMS;

/** Why a request got `rate_limited`: the API asked for a pause, the limit is used up, or a job asks too much of it. */
export type ProblemReason = 'paused' | 'limit' | 'background';

interface ProblemOptions {
  reason?: ProblemReason;
  status?: number;
  type?: string;
  retryAfter?: number;
  /** For a 401, if it is not Bearer. */
  scheme?: 'Basic';
  /** For a 405, if not all the usual methods would do. */
  allow?: string[];
  /** More members for the body. */
  members?: Record<string, string>;
}

/** An error of the sidecar's own. The detail never quotes the request. */
export class Problem extends Error {
  readonly code: ProblemCode;
  readonly status: number;
  /** For code that has to tell causes apart. The detail is only for people. */
  readonly reason: ProblemReason | undefined;
  readonly #options: ProblemOptions;

  constructor(code: ProblemCode, detail: string, options: ProblemOptions = {}) {
    super(detail);
    this.code = code;
    this.status = options.status ?? PROBLEMS[code].status;
    this.reason = options.reason;
    this.#options = options;
  }

  /** As a response in the format of RFC 9457. */
  render(): { title: string; headers: Record<string, string | number>; body: Buffer } {
    const { code, status, message: detail } = this;
    const { type = PROBLEMS[code].type, retryAfter, scheme = 'Bearer', allow = USUAL_METHODS, members } = this.#options;
    const title = STATUS_CODES[status] ?? '';
    const body = Buffer.from(`${JSON.stringify({ type: 'about:blank', title, status, code, detail, ...members })}\n`);
    const headers = {
      'Content-Type': 'application/problem+json',
      'Content-Length': body.length,
      'Cache-Control': 'no-store',
      'X-Content-Type-Options': 'nosniff',
      'Proxy-Status': `li-token-proxy; error=${type}; details="${code}"`,
      ...(retryAfter !== undefined && { 'Retry-After': Math.max(1, Math.ceil(retryAfter / 1000)) }),
      ...(status === 401 && { 'WWW-Authenticate': `${scheme} realm="li-token-proxy"` }),
      ...(status === 405 && { Allow: allow.join(', ') }),
      ...(status === 408 && { Connection: 'close' }),
    };
    return { title, headers, body };
  }
}
