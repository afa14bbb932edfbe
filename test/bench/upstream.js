// The benchmark's API: canned answers over TLS, with no more HTTP than that takes, since it shares a core with the load.
// It prints three ports: a plain one, one whose tokens are short-lived and slow, and one behind a 30 ms round trip.
// `/connections` tells the most connections that were open at once since it was last asked.
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';

const ONE_WAY = 15;
const head = (length, status = '200 OK') =>
  `HTTP/1.1 ${status}\r\nDate: ${new Date().toUTCString()}\r\nContent-Type: application/json\r\nContent-Length: ${length}\r\n\r\n`;
const canned = (body, status) => Buffer.from(head(body.length, status) + body);
const jsonOf = (size) => JSON.stringify('x'.repeat(size - 2));
const RESPONSES = { '/search?q=1k': canned(jsonOf(1024)), '/search?q=40k': canned(jsonOf(40 * 1024)) };

async function sendGigabyte(socket) {
  const piece = Buffer.alloc(65_536);
  socket.write(head(2 ** 30));
  for (let sent = 0; sent < 2 ** 30; sent += piece.length) if (!socket.write(piece)) await once(socket, 'drain');
}

const STALL = 8000;
const stall = { endsAt: -STALL };

/** The first of a burst starts a stall, which all of them sit out. */
function responseAfterStall(socket) {
  const now = performance.now();
  if (now > stall.endsAt + STALL) stall.endsAt = now + STALL;
  setTimeout(() => socket.write(RESPONSES['/search?q=40k']), Math.max(0, stall.endsAt - now));
}

function api({ lifetime, renewalDelay }) {
  const token = canned(JSON.stringify({ access_token: 'bench-token', token_type: 'bearer', expires_in: lifetime }));
  const connections = { open: 0, most: 0 };
  const tellConnections = (socket) => {
    socket.write(canned(`${connections.most}`));
    connections.most = 0;
    stall.endsAt = -STALL;
  };
  return tls.createServer({ cert: process.env.CERT, key: process.env.KEY, noDelay: true }, (socket) => {
    connections.most = Math.max(connections.most, ++connections.open);
    socket
      .on('close', () => connections.open--)
      .on('error', () => {})
      .on('data', (chunk) => {
        // A request's head arrives in one piece. A piece that is no head is the body of a token call.
        const text = chunk.toString('latin1');
        const [method, path] = text.split(' ', 2);
        if (method === 'POST') setTimeout(() => socket.write(token), renewalDelay);
        else if (method !== 'GET') return;
        else if (path === '/connections') tellConnections(socket);
        else if (!text.includes('Bearer bench-token')) socket.write(canned('', '401 Unauthorized'));
        else if (path === '/stalled') responseAfterStall(socket);
        else if (path === '/gigabyte') sendGigabyte(socket).catch(() => {});
        else socket.write(RESPONSES[path]);
      });
  });
}

/** The kernel completes the TCP handshake at once, so the first bytes wait out that round trip too. */
function faraway(port) {
  return net.createServer({ noDelay: true }, (near) => {
    const far = net.connect({ port, host: '127.0.0.1', noDelay: true });
    const connectedAt = performance.now() + 2 * ONE_WAY;
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      let passed = Promise.resolve();
      from.on('error', () => {}).on('close', () => to.destroy());
      from.on('data', (chunk) => {
        const due = new Promise((resolve) =>
          setTimeout(resolve, ONE_WAY + Math.max(0, connectedAt - performance.now())),
        );
        passed = Promise.all([passed, due]).then(() => to.write(chunk));
      });
    }
  });
}

async function listen(server) {
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }), 'listening');
  return server.address().port;
}

const plain = await listen(api({ lifetime: 3600, renewalDelay: 0 }));
// x/oauth2 renews 10 s before the end; the others about halfway.
const slow = await listen(api({ lifetime: 12, renewalDelay: 1500 }));
console.log('ports', plain, slow, await listen(faraway(plain)));
