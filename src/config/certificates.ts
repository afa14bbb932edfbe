import { createPrivateKey, X509Certificate } from 'node:crypto';
import { Secret } from '../util/secret.ts';
import { childrenOf, type Element, elementsOf } from './der.ts';
import { Invalid } from './parsers.ts';

const TAGS = { integer: 0x02, objectId: 0x06, sequence: 0x30, firstOptional: 0xa0 };
const HALF_WRITTEN = 'the file may be only half written';
const HOLDS_CERTIFICATES = /^((X509 |TRUSTED )?CERTIFICATE|CMS|PKCS ?#?7.*)$/;
const BLOCK = /-----BEGIN ([^-\n]+)-----(.*?)(?:(-----END \1-----)|(?=-----BEGIN )|$)/gs;

/**
 * The certificates in a file, each as PEM. `content` has one character for each byte. Expired ones stay in:
 * OpenSSL passes over them where a valid one will do, and otherwise names the expiry as the cause.
 */
export function readCertificates(content: string): string[] {
  const found = fromContent(content);
  if (found.length === 0) throw new Invalid('the file holds no certificate (-----BEGIN CERTIFICATE-----)');
  return found.map((pem, index) => {
    try {
      new X509Certificate(pem);
      return pem;
    } catch {
      throw new Invalid(`certificate ${index + 1} in the file is damaged`);
    }
  });
}

/** The private key in a file, as PEM. The file may hold certificates too. */
export function readPrivateKey(content: string): Secret {
  const text = asciiOf(content).replace(/^[ \t]+/gm, '');
  if (text.includes('ENCRYPTED')) {
    throw new Invalid('the key has a passphrase. Remove it with: openssl pkey -in FILE -out key.pem');
  }
  try {
    return new Secret(createPrivateKey(text).export({ type: 'pkcs8', format: 'pem' }).toString());
  } catch {
    throw new Invalid(
      text.includes('PRIVATE KEY')
        ? `the key is damaged; ${HALF_WRITTEN}`
        : 'the file holds no private key in PEM (-----BEGIN PRIVATE KEY-----)',
    );
  }
}

/** All that counts in PEM is ASCII. Without its zero bytes UTF-16 is that too, and comments may be in any code page. */
function asciiOf(content: string): string {
  return content
    .replace(/\0|\xff\0*\xfe|\xfe\0*\xff|\xef\xbb\xbf/g, '')
    .replace(/\r\n?|(\\r)?\\n|\\r/g, '\n')
    .replace(/\xc2?\xa0/g, ' ');
}

function fromContent(content: string): string[] {
  if (content.trim() === '') throw new Invalid('the file is empty');
  if (/^(\xfe\xed\xfe\xed|\xce\xce\xce\xce)/.test(content)) {
    throw new Invalid('the file is a Java keystore. Convert it with: keytool -list -rfc -keystore FILE > ca.pem');
  }
  if (/^0[\x80-\x84]/.test(content)) return fromDer(Buffer.from(content, 'latin1'), 'the file');
  // A program that sets a file's size before it fills it leaves zeros.
  if (/\0{8}/.test(content)) throw new Invalid(`part of the file is blank; ${HALF_WRITTEN}`);

  const text = asciiOf(content);
  // Windows can save a certificate without its BEGIN line, and a Kubernetes Secret is easily encoded twice.
  if (/^\s*(MI|LS0t)/.test(text) && isBase64(text)) return fromContent(Buffer.from(text, 'base64').toString('latin1'));
  return fromPem(text);
}

function fromPem(text: string): string[] {
  const found: string[] = [];
  const others = new Set<string>();
  for (const [, label = '', body = '', end] of text.matchAll(BLOCK)) {
    const what = `certificate ${found.length + 1} in the file`;
    if (!HOLDS_CERTIFICATES.test(label)) {
      if (!end) throw new Invalid(`a block has no END line; ${HALF_WRITTEN}`);
      others.add(label);
    } else if (!end) throw new Invalid(`${what} is damaged: it has no END line; ${HALF_WRITTEN}`);
    else if (!isBase64(body)) throw new Invalid(`${what} is damaged: it has characters that are not base64`);
    // This form also says what the certificate must not be trusted for, and OpenSSL keeps to that.
    else if (label.startsWith('TRUSTED')) found.push(toPem(Buffer.from(body, 'base64'), label));
    // Windows labels a PKCS#7 chain as a certificate, so the content decides.
    else for (const pem of fromDer(Buffer.from(body, 'base64'), what)) found.push(pem);
  }

  const rest = text.replace(BLOCK, '\n');
  if (/(BEGIN|END) [A-Z\d ]{1,64}--|--(BEGIN|END)|(^|\n)-{1,5}(B[A-Z]*)?$/.test(rest)) {
    throw new Invalid(`a BEGIN or END line is damaged or has no partner; ${HALF_WRITTEN}`);
  }
  if (/0\x82.{1,2}0[\x81\x82]/s.test(rest)) {
    throw new Invalid(
      'the file mixes text with a binary certificate. Convert that with: openssl x509 -inform der -in FILE',
    );
  }
  if (found.length === 0 && others.size > 0) {
    throw new Invalid(`the file holds no certificate, only ${describe([...others].join())}`);
  }
  return found;
}

function fromDer(bytes: Buffer, what: string): string[] {
  const elements = elementsOf(bytes);
  if (!elements?.length || elements.some(({ tag }) => tag !== TAGS.sequence))
    throw new Invalid(`${what} is damaged or cut off`);
  return elements.flatMap(certificatesIn).map(({ whole }) => toPem(whole));
}

function certificatesIn(element: Element): Element[] {
  const [first, second] = childrenOf(element);
  // RFC 7292 §4: PKCS#12 opens with its version, 3. A private key opens with 0 or 1.
  if (first?.tag === TAGS.integer) {
    throw new Invalid(
      first.content[0] === 3
        ? 'the file is a PKCS#12 store (.pfx or .p12). Convert it with: openssl pkcs12 -in FILE -nokeys -out ca.pem (add -legacy for an old one)'
        : 'the file holds a key where a certificate should be',
    );
  }
  if (first?.tag !== TAGS.objectId) return [element];
  // RFC 5652 §5.1: the certificates of PKCS#7 are the first optional field of its signed data.
  const [signedData] = childrenOf(second);
  const certificates = childrenOf(signedData).find(({ tag }) => tag === TAGS.firstOptional);
  return childrenOf(certificates).filter(({ tag }) => tag === TAGS.sequence);
}

function describe(labels: string): string {
  if (labels.includes('REQUEST')) return 'a request for one';
  if (labels.includes('KEY')) return 'a key';
  return labels.includes('CRL') ? 'a revocation list' : 'blocks of another kind';
}

function isBase64(text: string): boolean {
  return /^[\w+/=\s]+$/.test(text);
}

function toPem(der: Buffer, label = 'CERTIFICATE'): string {
  return `-----BEGIN ${label}-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}
