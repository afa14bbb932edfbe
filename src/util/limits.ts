const KiB = 1024;
const MiB = 1024 * KiB;

/** Every fixed bound on what others can make the sidecar hold. Sizes in bytes, times in milliseconds. */
export const LIMITS = {
  headerBytes: 64 * KiB,
  headerTime: 30_000,
  /** How long an app may neither send the rest of its request nor read its response. */
  appStall: 300_000,
  /** For each account. */
  requestsInFlight: 4096,
  /** Idle connections count too. */
  appConnections: 16_384,
  /** What those requests hold, with their headers, their uploads and the copies of those. */
  requestBytesTotal: 80 * MiB,
  replayBytesEach: 1 * MiB,
  /** Divided equally among the accounts. */
  replayBytesTotal: 32 * MiB,
  heldResponseBytesEach: 64 * KiB,
  /** Divided equally among the accounts. */
  heldResponseBytesTotal: 8 * MiB,
  tokenResponseBytes: 1 * MiB,
  tokenBytes: 32 * KiB,
  localTokenRequestBytes: 64 * KiB,
  /** A settings file, a secret file or the CA file. */
  fileBytes: 1 * MiB,
  retryAfter: 3_600_000,
};

export type Limits = typeof LIMITS;
