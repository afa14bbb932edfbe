import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import { parseJson } from '../util/parse-json.ts';
import type { Credentials } from '../util/secret.ts';

/** Opens every record. A release that changes the format must go on reading this one. */
const FORMAT = 'v1';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

/**
 * Names and seals Redis records. Only a replica with the same credentials and scope can find or open them.
 *
 * Keys are named `li-token-proxy:{<name>}:<kind>`, and all expire. Times in records are milliseconds on Redis's clock.
 * token-store.ts has the kinds `token`, `failure` and `lease`, and rate-limit-store.ts those of the rate limit.
 *
 * A sealed record is `v1.` followed by the base64url of a 12-byte nonce, the AES-256-GCM ciphertext of the JSON, and a
 * 16-byte tag. The additional data is `v1.<kind>`. A record that does not open counts as absent.
 *
 * The key (32 bytes) and the `<name>` (16 bytes, in hex) come from HKDF-SHA256 over the client secret, with the info
 * `li-token-proxy key` and `li-token-proxy name`. The salt is the JSON array `[id, "token", token URL, SUBSITE, token
 * params]`, or `[id, "budget", upstream origin]` for the rate limit.
 */
export class RecordCipher {
  readonly #key: Buffer;
  readonly #prefix: string;

  constructor({ clientId, clientSecret }: Credentials, scope: string[]) {
    const derive = (purpose: string, bytes: number): Buffer => {
      const salt = JSON.stringify([clientId.current.reveal(), ...scope]);
      return Buffer.from(hkdfSync('sha256', clientSecret.current.reveal(), salt, `li-token-proxy ${purpose}`, bytes));
    };
    this.#key = derive('key', 32);
    // The braces keep the keys of one script in one hash slot.
    this.#prefix = `li-token-proxy:{${derive('name', 16).toString('hex')}}`;
  }

  keyOf(kind: string): string {
    return `${this.#prefix}:${kind}`;
  }

  seal(kind: string, record: object): string {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.#key, nonce).setAAD(Buffer.from(`${FORMAT}.${kind}`));
    const sealed = [nonce, cipher.update(JSON.stringify(record)), cipher.final(), cipher.getAuthTag()];
    return `${FORMAT}.${Buffer.concat(sealed).toString('base64url')}`;
  }

  /** Undefined for a record that is absent, damaged, someone else's, or of an unknown format. */
  open(kind: string, text: string): unknown {
    if (!text.startsWith(`${FORMAT}.`)) return undefined;
    const bytes = Buffer.from(text.slice(FORMAT.length + 1), 'base64url');
    try {
      const nonce = bytes.subarray(0, NONCE_BYTES);
      const decipher = createDecipheriv('aes-256-gcm', this.#key, nonce, { authTagLength: TAG_BYTES })
        .setAAD(Buffer.from(`${FORMAT}.${kind}`))
        .setAuthTag(bytes.subarray(-TAG_BYTES));
      return parseJson(
        Buffer.concat([decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]).toString(),
      );
    } catch {
      return undefined;
    }
  }
}
