const MAX_QUOTE = 200;
/** No more of the vendor's text is searched for secrets: each place in it may cost a whole pattern's length. */
const MAX_SEARCH = 4096;
/** V8 refuses a very long pattern, so a longer token is found by its start. */
const MAX_PATTERN = 1000;

/** The vendor's text as one short line. Masked before it is cut, or half a secret could remain. */
export function quote(text: string, secrets: string[]): string {
  return shorten(mask(text, secrets));
}

function mask(text: string, secrets: string[]): string {
  const patterns = secrets
    .toSorted((a, b) => b.length - a.length)
    .map(
      (secret) =>
        secret.slice(0, MAX_PATTERN).replace(/[$(-+.?[-^{|}]/g, '\\$&') + (secret.length > MAX_PATTERN ? '\\S*' : ''),
    );
  // Each step takes a secret or one character, so a secret that starts before the bound is found whole.
  let masked = '';
  for (const { 0: piece, 1: secret, index } of text.matchAll(new RegExp(`(${patterns.join('|')})|.`, 'gis'))) {
    if (index >= MAX_SEARCH) return `${masked}…`;
    masked += secret ? '[redacted]' : piece;
  }
  return masked;
}

function shorten(text: string): string {
  const line = text.replace(/[\p{C}\s]+/gu, ' ').trim();
  return line.length > MAX_QUOTE ? `${line.slice(0, MAX_QUOTE)}…` : line;
}

/** A URL without its login, query and fragment, which may each hold something confidential. */
export function quoteUrl(url: string, secrets: string[]): string {
  return shorten(mask(url, secrets).replace(/(?<=\/\/)[^/]*@|[?#;].*/g, ''));
}
