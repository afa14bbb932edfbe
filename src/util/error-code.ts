/** The code of a system error, such as `ECONNRESET`. Unlike a message, it never quotes data. */
export function codeOf(error: unknown): string {
  const { code, name } = (error ?? {}) as { code?: unknown; name?: unknown };
  return String(code ?? name ?? 'unknown');
}
