// LI_CA_FILE in the forms in which companies hand it out.
import { createPrivateKey, generateKeyPairSync, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import tls from 'node:tls';
import fc from 'fast-check';
import selfsigned from 'selfsigned';
import { readCertificates } from '../../src/config/certificates.ts';
import { loadSettings } from '../../src/config/load.ts';
import { Invalid } from '../../src/config/parsers.ts';
import { SEEDED } from '../support/fake-clock.js';
import { tempFile } from '../support/files.js';
import { serve } from '../support/http.js';

async function root(name, options) {
  const extensions = [
    { name: 'basicConstraints', cA: true },
    { name: 'subjectAltName', altNames: [{ type: 7, ip: '127.0.0.1' }] },
  ];
  const made = await selfsigned.generate([{ name: 'commonName', value: name }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions,
    ...options,
  });
  const certificate = new X509Certificate(made.cert);
  return { pem: certificate.toString(), der: certificate.raw, key: `${made.private}\n` };
}
const [A, B] = [await root('A'), await root('B')];
const EXPIRED = await root('A', { notBeforeDate: new Date('2001-01-01'), notAfterDate: new Date('2002-01-01') });

const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part, 'latin1')));
const hex = (text) => Buffer.from(text, 'hex');
const armour = (label, der) => `-----BEGIN ${label}-----\n${der.toString('base64')}\n-----END ${label}-----\n`;
function closed(tag, ...parts) {
  const content = bytes(...parts);
  const { length } = content;
  return bytes(length < 128 ? [tag, length] : [tag, 0x82, length >> 8, length & 255], content);
}
const openEnded = (tag, ...parts) => bytes([tag, 0x80], ...parts, [0, 0]);
/** RFC 5652 §5.1, with certificates and no signers. */
const pkcs7 = (element, ...certificates) =>
  element(
    0x30,
    hex('06092a864886f70d010702'),
    element(
      0xa0,
      element(0x30, hex('0201013100300b06092a864886f70d010701'), element(0xa0, ...certificates), hex('3100')),
    ),
  );
const CHAIN = pkcs7(closed, A.der, B.der);
const BUNDLE = A.pem + B.pem;
/** OpenSSL's note after a certificate, which trusts it or rejects it for servers. */
const noted = ({ der }, tag) =>
  armour('TRUSTED CERTIFICATE', bytes(der, closed(0x30, closed(tag, hex('06082b06010505070301')))));

const load = (content) =>
  loadSettings([], { LI_CLIENT_ID: 'a', LI_CLIENT_SECRET: 'b', LI_CA_FILE: tempFile('ca', content) });

test.each([
  ['Bag Attributes', `Bag Attributes\n    friendlyName: a\nsubject=CN = A\n${A.pem}Bag Attributes: <Empty>\n${B.pem}`],
  ['comments in a legacy code page', bytes(`# Société Générale\n-------\n${A.pem}# Tanúsítvány\n${B.pem}`)],
  ['CRLF', BUNDLE.replaceAll('\n', '\r\n')],
  ['UTF-16LE', Buffer.from(`\uFEFF# é\r\n${BUNDLE}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(BUNDLE, 'utf16le').swap16()],
  ['UTF-16 appended to UTF-8', bytes(A.pem, Buffer.from(`\uFEFF${B.pem}`, 'utf16le'))],
  ['a BOM and no line end before each part', `\uFEFF${A.pem.trim()}\uFEFF${B.pem.trim()}`],
  ['indentation', BUNDLE.replace(/^/gm, ' \u00a0')],
  ['spaces for line ends', BUNDLE.replaceAll('\n', ' ')],
  ['escaped line ends', JSON.stringify(BUNDLE)],
  ['a key and a revocation list', A.key + A.pem + armour('X509 CRL', hex('3000')) + B.pem],
  [
    'an encrypted key',
    `-----BEGIN EC PRIVATE KEY-----\nProc-Type: 4,ENCRYPTED\n\nAAAA\n-----END EC PRIVATE KEY-----\n${BUNDLE}`,
  ],
  ['the old label', BUNDLE.replaceAll('CERTIFICATE', 'X509 CERTIFICATE')],
  ['TRUSTED CERTIFICATE', noted(A, 0x30) + B.pem],
  ['DER after DER', bytes(A.der, B.der, '\r\n')],
  ['PKCS#7 in DER', CHAIN],
  ['PKCS#7 with open lengths', pkcs7(openEnded, A.der, B.der)],
  ['PKCS#7 in PEM', armour('PKCS7', CHAIN)],
  ['PKCS#7 labelled as a certificate', armour('CERTIFICATE', CHAIN)],
  ['bare base64', CHAIN.toString('base64')],
  ['a second layer of base64', btoa(BUNDLE)],
])('a bundle with %s gives both certificates', async (_form, content) => {
  const { caFile } = await load(content);
  expect(caFile.current.map((pem) => new X509Certificate(pem).toString())).toEqual([A.pem, B.pem]);
});

test.each([
  ['connects with an expired root before its successor', EXPIRED.pem + B.pem + A.pem, A, /^ok$/],
  ['names the expiry when only the expired root fits', EXPIRED.pem + B.pem, EXPIRED, /EXPIRED/],
  ['connects with a root that is marked as trusted', noted(A, 0x30), A, /^ok$/],
  ['does not trust a root that is marked as rejected', noted(A, 0xa0), A, /REJECTED|INVALID_PURPOSE/],
])('a client %s', async (_what, content, server, outcome) => {
  const { port } = await serve(tls.createServer({ cert: server.pem, key: server.key }));
  const socket = tls.connect({ host: '127.0.0.1', port, ca: (await load(content)).caFile.current });
  expect(
    await once(socket, 'secureConnect').then(
      () => 'ok',
      ({ code }) => code,
    ),
  ).toMatch(outcome);
  socket.destroy();
});

test.each([
  [/is empty/, '\n'],
  [/no certificate/, '<html>Sign in</html>'],
  [/no certificate/, pkcs7(closed)],
  [/only a key/, A.key],
  [/only a request/, armour('CERTIFICATE REQUEST', hex('3000'))],
  [/a key where a certificate/, closed(0x30, hex('020100'), A.der)],
  [/PKCS#12.*openssl pkcs12 -in FILE -nokeys/, closed(0x30, hex('020103'), CHAIN)],
  [/Java keystore.*keytool -list -rfc/, bytes(hex('feedfeed00000002'), A.der)],
  [/certificate 2 .* damaged/, A.pem + B.pem.replace(/\n.{64}\n/, '\n')],
  [/certificate 2 .* damaged/, A.pem + B.pem.replace(/^/gm, '# ')],
  [/certificate 1 .* no END line/, A.pem.slice(0, 200) + B.pem],
  [/no partner/, BUNDLE.slice(100)],
  [/half written/, A.pem + B.key.slice(0, 100)],
  [/blank/, bytes(A.pem, Buffer.alloc(500))],
  [/mixes text with a binary/, bytes(A.pem, B.der)],
])('a file is refused with %s', async (cause, content) => {
  await expect(load(content)).rejects.toMatchObject({ exitCode: 2, message: expect.stringMatching(cause) });
});

test.each([
  ['PEM', bytes(BUNDLE.trim()), [A.pem.length - 1, A.pem.length]],
  ['DER', A.der, []],
  ['PKCS#7', CHAIN, []],
  ['PKCS#7 with open lengths', pkcs7(openEnded, A.der), []],
])('%s that is cut off anywhere but between two certificates is refused', (_form, whole, between) => {
  const isTaken = (length) => {
    try {
      return readCertificates(whole.toString('latin1', 0, length));
    } catch (error) {
      if (error instanceof Invalid) return false;
      throw error;
    }
  };
  expect([...whole.keys()].filter(isTaken)).toEqual(between);
});

test('a damaged container is read or refused, and never crashes the reader', () => {
  const change = fc.tuple(fc.nat(80), fc.nat(255));
  fc.assert(
    fc.property(fc.array(change, { minLength: 1, maxLength: 3 }), (changes) => {
      const damaged = Buffer.from(CHAIN);
      for (const [at, byte] of changes) damaged[at] = byte;
      try {
        return readCertificates(damaged.toString('latin1')).length > 0;
      } catch (error) {
        return error instanceof Invalid;
      }
    }),
    SEEDED,
  );
});

test('a followed file is parsed again only when its content has changed', async () => {
  const { followedFiles, caFile, resolved } = await load(A.pem);
  const [{ read }] = followedFiles;
  expect(read()).toBe(caFile.current);
  writeFileSync(resolved.get('caFile').given.text, BUNDLE.slice(0, -50));
  expect(read).toThrow(/half written/);
  expect(read).toThrow(/half written/);
  writeFileSync(resolved.get('caFile').given.text, BUNDLE);
  expect(read()).toEqual([A.pem, B.pem]);
});

describe('the client certificate for Redis', () => {
  const withPair = (cert, key, more) =>
    loadSettings([], {
      LI_CLIENT_ID: 'a',
      LI_CLIENT_SECRET: 'b',
      LI_REDIS_URL: 'rediss://localhost',
      LI_REDIS_CERT_FILE: cert && tempFile('cert', cert),
      LI_REDIS_KEY_FILE: key && tempFile('key', key),
      ...more,
    });
  const keyAs = (options) => createPrivateKey(A.key).export({ format: 'pem', ...options });
  const otherType = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });

  test.each([
    ['with a chain', BUNDLE, A.key],
    ['in one file with its key', `${A.pem}${A.key}`, `${A.pem}${A.key}`],
    ['with a key in the older form', A.pem, keyAs({ type: 'sec1' })],
    ['as Windows saves it', A.der, Buffer.from(`\uFEFF${A.key.replace(/\r?\n/g, '\r\n')}`, 'utf16le')],
  ])('is read %s, and its key does not print', async (_form, cert, key) => {
    const { redisKeyFile, warnings } = await withPair(cert, key);
    expect({ key: redisKeyFile.current.reveal(), warnings }).toEqual({ key: keyAs({ type: 'pkcs8' }), warnings: [] });
    expect(JSON.stringify(redisKeyFile)).not.toContain('KEY');
  });

  test.each([
    [/LI_REDIS_CERT_FILE is set without LI_REDIS_KEY_FILE/, A.pem, undefined],
    [/LI_REDIS_KEY_FILE is set without LI_REDIS_CERT_FILE/, undefined, A.key],
    [/LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE are not a pair: the key does not belong/, A.pem, B.key],
    [/are not a pair/, A.pem, otherType],
    [/first certificate/, B.pem + A.pem, A.key],
    [/only a key[\s\S]*no private key/, A.key, A.pem],
    [/passphrase/, A.pem, keyAs({ type: 'pkcs8', cipher: 'aes-128-cbc', passphrase: 'x' })],
    [/half written/, A.pem, A.key.slice(0, 100)],
  ])('is refused with %s', async (cause, cert, key) => {
    await expect(withPair(cert, key)).rejects.toMatchObject({ exitCode: 2, message: expect.stringMatching(cause) });
  });

  test.each([A.key, btoa(A.key)].map((text) => [text]))(
    'a key in place of its path is not repeated (%#)',
    async (key) => {
      await expect(withPair(A.pem, undefined, { LI_REDIS_KEY_FILE: key })).rejects.toThrow(
        /KEY_FILE is "[-\w ]{0,10}…"/,
      );
    },
  );

  test('draws a warning where Redis has no TLS', async () => {
    const { warnings } = await withPair(A.pem, A.key, { LI_REDIS_URL: 'redis://localhost' });
    expect(warnings).toEqual([expect.stringMatching(/LI_REDIS_CERT_FILE has no effect/)]);
  });
});
