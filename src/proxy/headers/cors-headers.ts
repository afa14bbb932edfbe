import type { ServerResponse } from 'node:http';

/** Express keeps the `locals` that a response has, or gives it some. One that Node refused has none. */
type MarkedResponse = ServerResponse & { locals?: { browser?: { reader: string | undefined } } };

/**
 * Notes that the response goes to a browser, and which origin may read it, if any. The headers cannot be set now:
 * after one `setHeader`, Node merges the list given to `writeHead` by name, and loses repeats such as Set-Cookie.
 */
export function markForBrowser(res: MarkedResponse, reader: string | undefined): void {
  res.locals = { browser: { reader } };
}

/** For a browser, puts the sidecar's CORS headers in the place of the API's. Other apps get `headerList` as they are. */
export function withCors(res: MarkedResponse, status: number, headerList: string[]): string[] {
  const browser = res.locals?.browser;
  if (!browser) return headerList;
  const kept: string[] = [];
  const names = new Set<string>();
  for (let index = 0; index < headerList.length; index += 2) {
    const name = headerList[index] as string;
    if (/^access-control-/i.test(name)) continue;
    kept.push(name, headerList[index + 1] as string);
    if (!/^(set-cookie|\*)$/i.test(name)) names.add(name);
  }

  // Without Vary, the browser's cache would hand a page the response that was made for another origin, or for none.
  const added = ['Vary', 'Origin'];
  const { reader } = browser;
  if (reader) added.push('Access-Control-Allow-Origin', reader);
  // A page sees only the headers that are named here, and it needs Retry-After or Proxy-Status as any app does.
  // A 304 has few headers, and its short list would replace the full one in the browser's cache.
  if (reader && status !== 304 && names.size > 0) added.push('Access-Control-Expose-Headers', [...names].join(', '));
  // Ours go first, because Content-Length has to stay last: see `responseHeaders`.
  return added.concat(kept);
}
