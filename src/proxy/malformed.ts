import { formatDuration } from '../util/duration.ts';
import { codeOf } from '../util/error-code.ts';
import { Problem } from '../util/problem.ts';

const TLS_HANDSHAKE = 0x16;

/** Why Node's parser refused a request, without quoting it. Undefined when the connection merely broke. */
export function malformed(error: Error, headerTime: number): Problem | undefined {
  const code = codeOf(error);
  if (code === 'HPE_HEADER_OVERFLOW') {
    return new Problem('bad_request', 'The headers are over 64 KiB.', { status: 431 });
  }
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
    return new Problem('bad_request', `The headers did not end within ${formatDuration(headerTime)}.`, { status: 408 });
  }
  if (!code.startsWith('HPE_') || code === 'HPE_INVALID_EOF_STATE') return undefined;
  return new Problem('bad_request', `The request is not valid HTTP/1.1 (${code}).${remedyFor(code, error)}`);
}

/** Node's lenient parser would take some of these, but it would also let one request hide inside another. */
function remedyFor(code: string, error: Error): string {
  // Node documents `rawPacket` for the event 'clientError', but its types leave it out.
  const { rawPacket } = error as { rawPacket?: Buffer };
  if (rawPacket?.[0] === TLS_HANDSHAKE) return ' This port speaks plain http: use http:// and not https://.';
  if (code === 'HPE_PAUSED_H2_UPGRADE') return ' This port does not speak HTTP/2.';
  // After a space in the target, the parser expects the constant "HTTP".
  if (/^HPE_INVALID_(URL|CONSTANT)$/.test(code)) {
    return " Percent-encode spaces and letters outside ASCII in the path and query, as UTF-8: %20 for a space, %C3%AB for an e with two dots. With curl, use -G --data-urlencode 'q=...'.";
  }
  if (/CONTENT_LENGTH|TRANSFER_ENCODING|CHUNK/.test(code)) return ' Send one valid Content-Length, or valid chunks.';
  if (/HEADER_TOKEN|(CR|LF)_EXPECTED/.test(code)) return ' A header has a control character, or a space in its name.';
  return code === 'HPE_INVALID_METHOD'
    ? ' Its method is unknown, or the body before it outran its Content-Length.'
    : '';
}
