import { hasStrayAt, list, PERCENT_ENCODE } from './parsers.ts';

// A remark tells of a part of a value that is not used. It follows the setting's name in a warning, and quotes no value.

/** One `name=value` of a URL's query. Both are in lower case, and the name has only its letters and digits. */
export interface UrlOption {
  name: string;
  /** Undefined for a name that stands alone. */
  value: string | undefined;
  /** How a message calls it. */
  shown: string;
}

/** Names that cannot be mistaken for a piece of a secret. */
const COMMON_NAME =
  /^(ssl|tls|ssl_(cert_reqs|ca_certs|certfile|keyfile)|user(name)?|password|db|database|timeout|abortConnect)$/i;
const SECRET_NAME = /pass|pwd|secret|token|key|auth/i;

/** Java's and .NET's clients also part options with `;` and `,`. A second `?` comes from a script that appends one. */
export function optionsOf(query: string): UrlOption[] {
  // A password that was not percent-encoded falls apart into what look like options.
  let mayBeSecret = query.includes('@');
  return query
    .split(/[?&;,]/)
    .filter(Boolean)
    .map((option) => {
      const [name = '', value] = option.replace(/%([2-7][\da-f])/gi, decodeURIComponent).split('=');
      const isShown = COMMON_NAME.test(name) || (!mayBeSecret && !!value && /^[a-z_.[\]-]{1,32}$/i.test(name));
      mayBeSecret ||= SECRET_NAME.test(name);
      const shown = isShown ? `the option ${name}` : 'an option whose name may be a secret';
      return { name: name.toLowerCase().replace(/[^a-z\d]/g, ''), value: value?.trim().toLowerCase(), shown };
    });
}

export function unused(part: string, advice = 'Take it out.'): string {
  return `has ${part}, which is not used. ${advice}`;
}

/** A URL can be valid by chance although its password was not encoded: `//user:12/34@host` names the host `user`. */
export function remarksOnLogin(text: string): string[] {
  return hasStrayAt(text) ? [`has an @ after its host. If that ends a user and password, ${PERCENT_ENCODE}.`] : [];
}

export function remarksOnProxyUrl(text: string): string[] {
  const { pathname, search } = new URL(text);
  const advice = 'Take it out. For TLS to the proxy itself, start the URL with https://.';
  return [
    ...remarksOnLogin(text),
    ...(/[^/]/.test(pathname) ? [unused('a path')] : []),
    ...optionsOf(search).map(({ shown }) => unused(shown, advice)),
  ];
}

/** `headers` and `hasTlsFiles` are what the other OTEL_* variables give. The path and the query are sent as they are. */
export function remarksOnCollectorUrl(url: URL, headers: Record<string, string>, hasTlsFiles: boolean): string[] {
  const hasLogin = url.username !== '' || url.password !== '';
  const remarks = remarksOnLogin(url.href);
  if (hasLogin && Object.keys(headers).some((name) => name.toLowerCase() === 'authorization')) {
    remarks.push(unused('a user or password', 'The Authorization in OTEL_EXPORTER_OTLP_HEADERS goes first: keep one.'));
  }
  if (hasTlsFiles && url.protocol === 'http:') {
    remarks.push('does not start with https://, so the certificates are not used and spans travel unencrypted.');
  }
  return remarks;
}

/** Whoever writes `https://app.example:8443` may think that `http://app.example` stays out. */
export function remarksOnHostNames(text: string): string[] {
  const advice = 'A listed name is allowed with any scheme and on any port, so write the name alone.';
  const parts = Object.entries({ 'a scheme': /^https?:\/\//i, 'a port': /:\d+\/?$/ });
  return parts.filter(([, part]) => list(text).some((entry) => part.test(entry))).map(([name]) => unused(name, advice));
}
