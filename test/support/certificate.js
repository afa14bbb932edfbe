import { isIP } from 'node:net';
import selfsigned from 'selfsigned';
import { tempFile } from './files.js';

/** A fresh self-signed certificate. `file` holds it, for LI_CA_FILE. */
export async function certificate(names = ['localhost', '127.0.0.1']) {
  const altNames = names.map((name) => (isIP(name) ? { type: 7, ip: name } : { type: 2, value: name }));
  const { cert, private: key } = await selfsigned.generate([{ name: 'commonName', value: names[0] }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [
      { name: 'basicConstraints', cA: true },
      { name: 'subjectAltName', altNames },
    ],
  });
  return { cert, key, file: tempFile('ca.pem', cert) };
}
