import { once } from 'node:events';
import tls from 'node:tls';
import { Secret } from '../../src/util/secret.ts';
import { tlsContextOf } from '../../src/util/tls-context.ts';
import { certificate } from '../support/certificate.js';
import { serve } from '../support/http.js';

const pemOf = ({ cert }) => [`${cert.trim()}\n`];

/** A server that tells each client the name in its certificate, and the files of a client named `first`. */
async function setUp() {
  const [own, first, second] = await Promise.all([undefined, ['first'], ['second']].map((names) => certificate(names)));
  const options = { ...own, requestCert: true, ca: [first.cert, second.cert] };
  const { port } = await serve(tls.createServer(options, (peer) => peer.end(peer.getPeerCertificate().subject.CN)));
  const files = {
    ca: { current: pemOf(own) },
    cert: { current: pemOf(first) },
    key: { current: new Secret(first.key) },
  };
  const faults = [];
  const context = tlsContextOf(files, (fault) => faults.push(fault));
  const nameShown = async () =>
    String(await once(tls.connect({ host: '127.0.0.1', port, secureContext: context() }), 'data'));
  return { files, second, context, faults, nameShown };
}

test('the context is built once for each change of the CA file', async () => {
  const { files, second, context } = await setUp();
  const before = context();
  expect(context()).toBe(before);
  files.ca.current = pemOf(second);
  const after = context();
  expect(after).not.toBe(before);
  expect(context()).toBe(after);
});

test.each([
  ['cert', 'key'],
  ['key', 'cert'],
])('when the %s is renewed before the %s, the old pair is shown until both are', async (early, late) => {
  const { files, second, context, faults, nameShown } = await setUp();
  const renewed = { cert: pemOf(second), key: new Secret(second.key) };
  const before = context();
  files[early].current = renewed[early];
  expect(await nameShown()).toBe('first');
  expect(context()).toBe(before);
  files[late].current = renewed[late];
  expect(await nameShown()).toBe('second');
  expect(faults).toEqual([expect.stringMatching(/does not belong/)]);
});
