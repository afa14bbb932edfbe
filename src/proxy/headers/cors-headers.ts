import type { ServerResponse } from 'node:http';

/** Express keeps the `locals` that an answer has, or gives it some. One that Node refused has none. */
type Answer = ServerResponse & { locals?: { browser?: { reader: string | undefined } } };

/**
 * Notes that the answer goes to a browser, and which origin may read it, if any. The fields cannot be set now:
 * after one `setHeader`, Node merges the list given to `writeHead` by name, and loses repeats such as Set-Cookie.
 */
export function markForBrowser(res: Answer, reader: string | undefined): void {
  res.locals = { browser: { reader } };
}

/** For a browser, puts the sidecar's CORS fields in the place of the API's. Other apps get `fields` as they are. */
export function withCors(res: Answer, status: number, fields: string[]): string[] {
  const browser = res.locals?.browser;
  if (!browser) return fields;
  const kept: string[] = [];
  const names = new Set<string>();
  for (let index = 0; index < fields.length; index += 2) {
    const name = fields[index] as string;
    if (/^access-control-/i.test(name)) continue;
    kept.push(name, fields[index + 1] as string);
    if (!/^(set-cookie|\*)$/i.test(name)) names.add(name);
  }

  // Without Vary, the browser's cache would hand a page the answer that was made for another origin, or for none.
  const added = ['Vary', 'Origin'];
  const { reader } = browser;
  if (reader) added.push('Access-Control-Allow-Origin', reader);
  // A page sees only the headers that are named here, and it needs Retry-After or Proxy-Status as any app does.
  // A 304 has few headers, and its short list would replace the full one in the browser's cache.
  if (reader && status !== 304 && names.size > 0) added.push('Access-Control-Expose-Headers', [...names].join(', '));
  // Ours go first, because Content-Length has to stay last: see `answerFields`.
  return added.concat(kept);
}
