import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { afterwards } from './cleanup.js';

/** Starts any kind of server on a free loopback port, until the end of the test. */
export async function serve(server, port = 0, host = '127.0.0.1') {
  const sockets = new Set();
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
  });
  await once(server.listen({ port, host, backlog: 4096 }), 'listening');
  const close = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  afterwards(close);
  const bound = server.address().port;
  return { port: bound, url: `http${server.setSecureContext ? 's' : ''}://127.0.0.1:${bound}`, sockets, close };
}

/** A port may be bound some time after it was drawn, or never, so none is handed out twice. */
const drawnPorts = new Set();

/** A port on which nothing listens. It lies below the range that the system hands out, in this worker's own part. */
export async function freePort() {
  for (let tries = 0; tries < 100; tries++) {
    const port = 20_000 + (Number(process.env.JEST_WORKER_ID ?? 0) % 4) * 3000 + Math.floor(Math.random() * 3000);
    if (drawnPorts.has(port)) continue;
    drawnPorts.add(port);
    const server = net.createServer().listen(port, '127.0.0.1');
    const isFree = await once(server, 'listening').catch(() => false);
    if (isFree) return new Promise((resolve) => server.close(() => resolve(port)));
  }
  throw new Error('No free port');
}

/** Sends a request and resolves at the head of its response. Unlike fetch, it changes nothing in either. */
export async function open(url, { body, ...options } = {}) {
  const request = http.request(url, { agent: false, maxHeaderSize: 1 << 20, ...options }).on('error', () => {});
  if (body?.pipe) body.pipe(request);
  else request.end(body);
  const [response] = await once(request, 'response');
  return response;
}

export async function call(url, options) {
  const response = await open(url, options);
  const body = await buffer(response);
  const { statusCode: status, headers, rawHeaders, trailers } = response;
  const text = body.toString();
  const json =
    /json/.test(headers['content-type']) && text && !headers['content-encoding'] ? JSON.parse(text) : undefined;
  return { status, headers, rawHeaders, trailers, body, text, json };
}

/** An agent whose connections stay open until the end of the test. */
export function keptAlive() {
  const agent = new http.Agent({ keepAlive: true });
  afterwards(() => agent.destroy());
  return agent;
}

/** A bare TCP connection. `received` grows; `closed` resolves to all of it. */
export function connect(url, bytes = '') {
  const socket = net.connect(new URL(url).port, '127.0.0.1');
  afterwards(() => socket.destroy());
  const connection = { socket, received: '', error: undefined };
  socket.on('error', (error) => Object.assign(connection, { error }));
  socket.on('data', (chunk) => {
    connection.received += chunk.toString('latin1');
  });
  connection.closed = new Promise((resolve) => socket.on('close', () => resolve(connection.received)));
  socket.write(bytes, 'latin1');
  return connection;
}

/** The sum of the series of a metric that have these labels; undefined when there are none. */
export async function readMetric(adminUrl, name, labels = {}) {
  const { text } = await call(`${adminUrl}/metrics`);
  const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  const lines = text
    .split('\n')
    .filter((line) => line.split(/[{ ]/)[0] === name && wanted.every((pair) => line.includes(pair)));
  return lines.length > 0 ? lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0) : undefined;
}
