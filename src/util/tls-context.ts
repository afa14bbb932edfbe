import { createPrivateKey, X509Certificate } from 'node:crypto';
import tls, { type SecureContext } from 'node:tls';
import { codeOf } from './error-code.ts';
import type { Rotating, Secret } from './secret.ts';

/** What the files hold, as PEM. A value is replaced by another object only when its file has changed. */
interface TlsFiles {
  /** To trust besides Node's own roots. */
  ca?: Rotating<string[]>;
  /** A client certificate, followed by its chain. */
  cert?: Rotating<string[]>;
  key?: Rotating;
}

/**
 * Returns the way to ask for the TLS context, which is the same object until a file changes: building one with
 * Node's roots blocks the process for tens of milliseconds.
 *
 * A certificate and its key may be replaced a moment apart. The last pair that fitted stays in use meanwhile, and
 * `onBadPair` hears why, once for each change.
 */
export function tlsContextOf(files: TlsFiles, onBadPair?: (fault: string) => void): () => SecureContext {
  let seen: { cert?: string[]; key?: Secret } = {};
  let pair: { cert: string; key: string } | undefined;
  let built: { ca?: string[]; pair: typeof pair; context: SecureContext } | undefined;

  return () => {
    const [ca, cert, key] = [files.ca?.current, files.cert?.current, files.key?.current];
    if (cert && key && (cert !== seen.cert || key !== seen.key)) {
      seen = { cert, key };
      const fault = faultInPair(cert, key);
      if (fault) onBadPair?.(fault);
      else pair = { cert: cert.join(''), key: key.reveal() };
    }
    if (!built || built.ca !== ca || built.pair !== pair) {
      built = { ca, pair, context: tls.createSecureContext({ ...(ca && trusting(ca)), ...pair }) };
    }
    return built.context;
  };
}

/** Why a client certificate and a key cannot be used together, if they cannot. */
export function faultInPair(cert: string[], key: Secret): string | undefined {
  try {
    // OpenSSL by itself lets a key pass that is of another type than the certificate's.
    const fits = new X509Certificate(cert.join('')).checkPrivateKey(createPrivateKey(key.reveal()));
    if (!fits) return 'the key does not belong to the first certificate in the file';
    tls.createSecureContext({ cert: cert.join(''), key: key.reveal() });
    return undefined;
  } catch (error) {
    return `OpenSSL refuses them (${codeOf(error)})`;
  }
}

/** Passing the certificates alone would replace Node's own roots. */
function trusting(certificates: string[]): tls.SecureContextOptions {
  // From Node 22.15 on. Unlike rootCertificates, it includes NODE_EXTRA_CA_CERTS.
  const { getCACertificates } = tls as { getCACertificates?: () => string[] };
  // Companies often hand out the issuing CA without its root. curl takes that as an anchor too.
  return { ca: [...(getCACertificates?.() ?? tls.rootCertificates), ...certificates], allowPartialTrustChain: true };
}
