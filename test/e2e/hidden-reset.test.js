import net from 'node:net';
import { TLSSocket } from 'node:tls';
import { certificate } from '../support/certificate.js';
import { serve } from '../support/http.js';
import { runSidecar } from '../support/sidecar.js';
import { scriptedApi } from '../support/upstreams.js';

describe.each(['http', 'https'])('a response over %s that ends with its connection', (scheme) => {
  /** What the app makes of it, when `end` follows the last bytes so closely that the sidecar gets both together. */
  async function outcomeAfter(end) {
    const { cert, key, file } = await certificate();
    const { port } = await serve(
      net.createServer((tcp) => {
        const socket = scheme === 'https' ? new TLSSocket(tcp, { isServer: true, cert, key }) : tcp;
        socket.on('error', () => {});
        socket.once('data', () => socket.write('HTTP/1.1 200 OK\r\n\r\n{"Count":', () => end(socket, tcp)));
      }),
    );
    const env = { LI_TOKEN_URL: `${(await scriptedApi()).url}/token`, LI_CA_FILE: file, LI_RETRY_TIMEOUT: '0' };
    const sidecar = await runSidecar({ url: `${scheme}://127.0.0.1:${port}` }, env);
    return sidecar.call('/search').then(
      ({ status, text }) => `${status} ${text}`,
      ({ code }) => code,
    );
  }

  test('is whole after a close', async () => {
    expect(await outcomeAfter((socket) => socket.end('6}'))).toBe('200 {"Count":6}');
  });

  test('is visibly cut after a reset', async () => {
    expect(await outcomeAfter((_socket, tcp) => tcp.resetAndDestroy())).toBe('ECONNRESET');
  });
});
