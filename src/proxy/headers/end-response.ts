import type { ServerResponse } from 'node:http';

const MAX_LINGER = 5000;

/**
 * Ends a response, which may have come before the app has sent all of its request. If the connection is to close,
 * the rest is read first: closing on unread bytes sends a reset, and the app would lose the response (RFC 9112 §9.6).
 */
export function endResponse(res: ServerResponse, last?: Buffer): void {
  const { req } = res;
  if (req.complete || res.shouldKeepAlive) {
    res.end(last);
  } else {
    if (last) res.write(last);
    const timer = setTimeout(() => res.end(), MAX_LINGER);
    res.once('close', () => clearTimeout(timer));
    req.once('end', () => res.end());
  }
  req.resume();
}
