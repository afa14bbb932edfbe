import type { ClientRequest } from 'node:http';
import type { Diagnosis } from '../util/diagnosis.ts';
import { formatDuration } from '../util/duration.ts';
import { codeOf } from '../util/error-code.ts';

/** The steps of a token call, in order. Redis records hold these names. */
export const STEPS = ['DNS', 'TCP', 'TLS', 'answer', 'credentials'] as const;
export type Step = (typeof STEPS)[number];

export type ConnectStage = 'DNS' | 'TCP' | 'tunnel' | 'TLS';

export interface FailedConnect {
  stage: ConnectStage;
  /** An error's code, or the status with which a proxy refused. Absent after a time-out. */
  code: string | undefined;
  /** With a 407: the ways of logging in that the proxy offers, and the time until it is asked again. */
  schemes?: string;
  retryAfter?: number;
  connectTimeout: number;
  hasProxy: boolean;
  /** The address has worked before, so it is not what is wrong. */
  hasConnected: boolean;
}

/** No connection was made, so nothing was sent. */
export class ConnectError extends Error {
  readonly facts: FailedConnect;

  constructor(facts: FailedConnect) {
    super('No connection');
    this.facts = facts;
  }
}

export interface NetworkFault extends Diagnosis {
  step: Step;
  /** The error type for Proxy-Status (RFC 9209 §2.3). */
  type: string;
  /** No connection will be tried for this long. */
  retryAfter?: number;
}

const BAD_CERTIFICATE = /^(?!ERR_SSL_).*(CERT|UNABLE_TO_|INVALID_CA|INVALID_PURPOSE|PATH_LENGTH)/;
const BAD_HEADER = /^HPE_(INVALID_HEADER_TOKEN|CR_EXPECTED|LF_EXPECTED|STRICT|UNEXPECTED_SPACE)$/;
const IN_BETWEEN = 'The API sent that, or a firewall or proxy on the way changed it. Tell whoever runs it.';
const CHECK_PROXY = 'Check that proxy, HTTPS_PROXY and NO_PROXY.';
const WAIT_IT_OUT = 'It has worked before, so the server or the network is down. If it lasts, tell Legal Intelligence.';

function fault(step: Step, type: string, cause: string, advice: string): NetworkFault {
  return { step, type, cause, advice };
}

/** Puts a failed call into words. Built from the error's code, since a message may quote what was sent. */
export function describeFault(error: unknown, url: URL, setting: string): NetworkFault {
  return error instanceof ConnectError
    ? describeConnect(error.facts, url, setting)
    : describeResponse(error, url, setting);
}

/** A connection that has not come after `time`. */
export function describeStall(stage: ConnectStage, time: number, { host }: URL, hasProxy: boolean): NetworkFault {
  const isAboutProxy = hasProxy && stage !== 'TLS';
  const cause = `The ${STAGES[stage]} ${isAboutProxy ? 'the proxy for ' : ''}${host} stalled for ${formatDuration(time)}.`;
  if (stage === 'DNS') return fault(stage, 'dns_timeout', cause, 'Check the DNS server.');
  const advice = isAboutProxy ? CHECK_PROXY : 'Check that egress is allowed, and that no firewall drops the traffic.';
  return fault(stage === 'tunnel' ? 'TCP' : stage, 'connection_timeout', cause, advice);
}

function describeConnect(facts: FailedConnect, url: URL, setting: string): NetworkFault {
  const { stage, code, connectTimeout, hasProxy, hasConnected } = facts;
  const { host } = url;
  const step = stage === 'tunnel' ? 'TCP' : stage;
  const isAboutProxy = hasProxy && stage !== 'TLS';

  if (code === undefined) {
    const stall = describeStall(stage, connectTimeout, url, hasProxy);
    return { ...stall, advice: `${stall.advice} The limit is LI_CONNECT_TIMEOUT.` };
  }
  if (/^E[MN]FILE$/.test(code)) {
    const cause = `The sidecar has no file descriptor left for a connection to ${host} (${code}).`;
    return fault(step, 'proxy_internal_error', cause, 'Raise its limit on open files (ulimit -n).');
  }
  if (BAD_CERTIFICATE.test(code)) {
    const cause = `The TLS certificate of ${isAboutProxy ? 'the proxy for ' : ''}${host} does not verify (${code}).`;
    return fault('TLS', 'tls_certificate_error', cause, certificateAdvice(code, setting));
  }
  if (code === '407') return { ...describeLogin(facts.schemes, host), retryAfter: facts.retryAfter };
  if (isAboutProxy) {
    return fault(step, 'destination_unavailable', `The proxy for ${host} gives no tunnel (${code}).`, CHECK_PROXY);
  }
  if (stage === 'DNS') {
    const isUnknown = code === 'ENOTFOUND' && !hasConnected;
    const advice = `Check ${isUnknown ? `${setting} and DNS` : 'the DNS server'}; behind a corporate proxy, set HTTPS_PROXY.`;
    return fault(step, 'dns_error', `The name of ${host} does not resolve (${code}).`, advice);
  }
  if (stage === 'TCP') {
    const type = code === 'ECONNREFUSED' ? 'connection_refused' : 'destination_unavailable';
    const advice = hasConnected ? WAIT_IT_OUT : `Check ${setting}, and that egress to it is allowed.`;
    return fault(step, type, `Cannot connect to ${host} (${code}).`, advice);
  }
  const advice = /WRONG_VERSION_NUMBER|PACKET_LENGTH/.test(code)
    ? `What answered does not speak TLS. Check that ${setting} names a port for https.`
    : 'The server, or a firewall on the way, refused it. If it lasts, tell whoever runs that.';
  return fault(step, 'tls_protocol_error', `The TLS handshake with ${host} failed (${code}).`, advice);
}

/** Only well-known names are repeated, since the rest of the challenge is the proxy's own text. */
function describeLogin(challenge = '', host: string): NetworkFault {
  const unquoted = challenge.replace(/"[^"]*"/g, '');
  const offers = (scheme: string): boolean => new RegExp(`(^|,)\\s*${scheme}(\\s|,|$)`, 'i').test(unquoted);
  const others = offers('Basic') ? [] : ['Negotiate', 'NTLM', 'Kerberos', 'Digest', 'Bearer'].filter(offers);
  const [what, advice] =
    others.length > 0
      ? [
          `takes only ${others.join(' or ')} logins, and the sidecar speaks only Basic`,
          'Point HTTPS_PROXY at a local relay that logs in for it, such as Px or Cntlm, or ask for an exemption.',
        ]
      : ['wants another user or password', CHECK_PROXY];
  return fault('TCP', 'destination_unavailable', `The proxy for ${host} ${what} (407).`, advice);
}

/** Each is followed by the name of the other side. */
const STAGES: Record<ConnectStage, string> = {
  DNS: 'DNS look-up of',
  TCP: 'TCP connection to',
  tunnel: 'request for a tunnel to',
  TLS: 'TLS handshake with',
};

function certificateAdvice(code: string, setting: string): string {
  if (/EXPIRED|NOT_YET_VALID/.test(code)) return "Check this machine's date. If it is right, tell the server's owner.";
  if (/ALTNAME/.test(code)) return `It is for another name. Check ${setting}, and what else may answer in its place.`;
  return 'If a private CA or an inspecting proxy issued it, put that CA in LI_CA_FILE.';
}

function describeResponse(error: unknown, { host, protocol }: URL, setting: string): NetworkFault {
  const code = codeOf(error);
  const invalid = (what: string, advice = IN_BETWEEN): NetworkFault =>
    fault('answer', 'http_protocol_error', `The response from ${host} ${what} (${code}).`, advice);

  if (code === 'HPE_INVALID_CONSTANT') return invalid('is not valid HTTP', `Check the scheme and port in ${setting}.`);
  if (code === 'HPE_HEADER_OVERFLOW') return invalid('has more than 64 KiB of headers');
  if (BAD_HEADER.test(code)) return invalid(`has a byte that HTTP forbids in ${brokenHeader(error)}`);
  if (/CONTENT_LENGTH|TRANSFER_ENCODING|CHUNK/.test(code)) return invalid('does not state its length validly');
  if (/^(HPE_|ERR_HTTP_|ERR_INVALID_)/.test(code)) return invalid('is not valid HTTP');
  if (/^(EPROTO|ERR_SSL_|ERR_TLS_)/.test(code)) {
    const advice = /CERTIFICATE/.test(code)
      ? 'It wants a client certificate, which the sidecar cannot send.'
      : IN_BETWEEN;
    return fault('TLS', 'tls_protocol_error', `The TLS connection to ${host} failed (${code}).`, advice);
  }
  // A port for https hangs up on plain http. Nothing else about a reset points to the URL.
  const advice = `Try again. If ${protocol === 'http:' ? 'no call ever works, the server may want https' : 'it lasts, tell Legal Intelligence'}.`;
  const cause = `${host} closed the connection without a whole response (${code}).`;
  return fault('answer', 'connection_terminated', cause, advice);
}

/** Names the header that Node's parser stopped in, if it is a usual one. Any other text may be the vendor's data. */
function brokenHeader(error: unknown): string {
  const { rawPacket, bytesParsed } = error as { rawPacket?: Buffer; bytesParsed?: number };
  const line = rawPacket?.toString('latin1', 0, bytesParsed).split('\n').at(-1) ?? '';
  const name = /^(set-cookie|location|server|via|content-[a-z]{1,12}):/i.exec(line)?.[1];
  return name ? `its ${name} header` : 'a header';
}

/** The server closed an idle connection just as it was reused, so it most likely never read the request. */
export function isStaleConnection(error: unknown, request: ClientRequest | undefined): boolean {
  return request?.reusedSocket === true && ['ECONNRESET', 'EPIPE'].includes(codeOf(error));
}
