import type { IncomingMessage, ServerResponse } from 'node:http';
import { withCors } from '../headers/cors-headers.ts';
import { endResponse } from '../headers/end-response.ts';
import { flushHead, responseHeaders, trailersOf } from '../headers/headers.ts';
import type { Attempt } from './attempt.ts';

/** Passes the API's response to the app as it comes, at the pace at which the app reads. `onChunk` sees its body. */
export function relay(
  attempt: Attempt,
  response: IncomingMessage,
  res: ServerResponse,
  apiUrl: URL,
  onChunk?: (chunk: Buffer) => void,
): void {
  const { statusCode = 502, statusMessage = '' } = response;
  const { method, httpVersion } = res.req;
  const mayChunk = httpVersion === '1.1' && method !== 'HEAD' && statusCode !== 204 && statusCode !== 304;
  // Node reads control characters in a reason phrase, and refuses to write them.
  const reason = statusMessage.replace(/[^\t\x20-\x7e\x80-\xff]/g, '');
  const headerList = responseHeaders(response, mayChunk, apiUrl, res.req.headers.host);
  res.writeHead(statusCode, reason, withCors(res, statusCode, headerList));

  const end = (last?: Buffer): void => {
    if (response.rawTrailers.length > 0) res.addTrailers(trailersOf(response));
    // The API wants no more of an upload that it has answered in full.
    if (!res.req.complete) attempt.close();
    endResponse(res, last);
  };

  // Most responses arrive in one piece. They leave in one write, with no pipe to set up.
  const held = attempt.takeBuffered();
  if (held) onChunk?.(held);
  const pass = (chunk: Buffer): void => {
    attempt.onProgress(chunk.length);
    onChunk?.(chunk);
  };
  if (response.complete) {
    const pieces = held ? [held] : [];
    // From Node 26 on, `read` gives one piece at a time.
    for (let piece: Buffer | null = response.read(); piece; piece = response.read()) {
      pass(piece);
      pieces.push(piece);
    }
    end(pieces.length > 1 ? Buffer.concat(pieces) : pieces[0]);
    return;
  }
  if (held) res.write(held);
  else if (response.readableLength === 0) flushHead(res);
  response
    .on('data', pass)
    .on('resume', () => attempt.onProgress())
    .on('end', end)
    .pipe(res, { end: false });
}
