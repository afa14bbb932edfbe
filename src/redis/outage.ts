import { ConnectionTimeoutError, ErrorReply } from '@redis/client';
import { codeOf } from '../util/error-code.ts';

/** Why replicas cannot share, and what to do about it. */
export interface RedisOutage {
  reason: string;
  advice: string;
}

/** For a Redis that is away, whichever way that shows. One that refuses a client certificate may just hang up. */
export const GENERAL_ADVICE =
  'Check Redis, LI_REDIS_URL and, for rediss://, LI_CA_FILE, LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE.';

/** A loss that has already been put into words. */
export class RedisUnavailable extends Error {
  readonly outage: RedisOutage;

  constructor(reason: string, advice = GENERAL_ADVICE) {
    super(reason);
    this.outage = { reason, advice };
  }
}

/** How a node of a cluster says that another node has the key. */
const REDIRECT = /^(MOVED|ASK) /;

export function isRedirect(error: unknown): boolean {
  return error instanceof ErrorReply && REDIRECT.test(error.message);
}

/** Each row has what Redis says, our reason and our advice. Redis 6 wraps a script's errors in words of its own. */
const REFUSALS: [said: RegExp, reason: string, advice: string][] = [
  [
    /^WRONGPASS|^ERR invalid password/,
    'WRONGPASS',
    'Correct LI_REDIS_PASSWORD, or the user and password in LI_REDIS_URL. A password in the URL wins, and has a colon before it.',
  ],
  [/^NOAUTH/, 'NOAUTH', 'Redis wants a password: put it in LI_REDIS_PASSWORD.'],
  [
    /^ERR.* AUTH\b.*(without any|no) password/,
    'no password is set',
    'Take the password out of LI_REDIS_PASSWORD and LI_REDIS_URL.',
  ],
  [/^ERR (SELECT|DB index)/, 'no such database', 'Correct the database in LI_REDIS_URL. A cluster has only 0.'],
  [/^NOPERM.*\bkeys?\b(?!.*command)/, 'NOPERM for our keys', 'Give the Redis user the keys ~li-token-proxy:*.'],
  [/\bREADONLY\b/, 'READONLY', 'This node is a read-only replica. Name the master in LI_REDIS_URL, or use Sentinel.'],
  [/\bOOM\b/, 'OOM', 'Redis is full. Free some memory, or raise its maxmemory.'],
  [/\bMISCONF\b/, 'MISCONF', 'Redis refuses writes because it cannot save to disk. See its log.'],
  [/\bNOREPLICAS\b/, 'NOREPLICAS', 'Redis refuses writes until it has as many replicas as min-replicas-to-write.'],
  [/^CLUSTERDOWN/, 'CLUSTERDOWN', 'The cluster does not serve our keys. See CLUSTER INFO.'],
  [REDIRECT, 'MOVED', 'The cluster has moved our keys to another node. If this lasts, see CLUSTER SLOTS.'],
  [/^TRYAGAIN/, 'TRYAGAIN', 'The cluster is moving our keys to another node. If this lasts, finish that move.'],
  [/^WRONGTYPE/, 'WRONGTYPE', 'Something else wrote to a key that starts with li-token-proxy:. Delete that key.'],
  [/^ERR max number of clients/, 'too many clients', 'Raise maxclients in Redis.'],
];
/** What Redis says in the TLS handshake. TLS 1.2 has no alert of its own for a missing certificate (RFC 5246 §7.4.6). */
const ALERTS: [alert: RegExp, advice: string][] = [
  [
    /ALERT_(CERTIFICATE_REQUIRED|HANDSHAKE_FAILURE)/,
    'Redis asks for a client certificate (tls-auth-clients). Give one in LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE.',
  ],
  [
    /ALERT_.*(CERTIFICATE|UNKNOWN_CA|DECRYPT_ERROR)/,
    'Redis refuses LI_REDIS_CERT_FILE. It must be a valid client certificate from a CA in its tls-ca-cert-file.',
  ],
];
const FORBIDDEN = /^NOPERM|ACL failure|user executing the script/;
const UNKNOWN = /unknown (redis |sub)?command|not allowed from script/i;

/** `commands` are those that met the error, where that is known. Redis's own text is never used: it may quote data. */
export function describeOutage(error: unknown, commands: string[] = []): RedisOutage {
  if (error instanceof RedisUnavailable) return error.outage;
  if (!(error instanceof ErrorReply)) return describeFault(error);

  // The patterns below are quadratic in a long text.
  const message = error.message.slice(0, 1000);
  const [, reason, advice] = REFUSALS.find(([said]) => said.test(message)) ?? [];
  if (reason && advice) return { reason, advice };

  // Of the commands that are sent outside a script, these are the ones that Redis may name.
  const names = commands.length > 0 ? commands : (/['`](eval|select|asking)['`]/i.exec(message)?.slice(1) ?? []);
  const list = names.join(', ').toUpperCase() || 'a command';
  if (FORBIDDEN.test(message)) {
    const rights = names.map((name) => `+${name.toLowerCase().replace(' ', '|')}`).join(' ');
    return {
      reason: `NOPERM for ${list}`,
      advice: `Give the Redis user ${rights || 'the rights in docs/replicas.md'}.`,
    };
  }
  if (UNKNOWN.test(message)) return { reason: `${list} is not available`, advice: `Use a Redis that offers ${list}.` };
  const word = /^[A-Z]+/.exec(message)?.[0] ?? 'ERR';
  return { reason: names.length > 0 ? `${word} for ${list}` : word, advice: GENERAL_ADVICE };
}

function describeFault(error: unknown): RedisOutage {
  // The library's own errors have no code.
  const code = codeOf(error).replace(/^Error$/, 'connection closed');
  const reason = error instanceof ConnectionTimeoutError ? 'no connection within 1s' : code;
  return { reason, advice: ALERTS.find(([alert]) => alert.test(code))?.[1] ?? GENERAL_ADVICE };
}
