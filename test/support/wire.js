// HTTP/1 as bytes on a socket. Node's own parser and writer are what is being tested, so they cannot check the result.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { sleep } from './wait.js';

/** Cuts `bytes` into pieces of these sizes, over and over. After `most` pieces, the rest is one piece. */
function slices(bytes, sizes, most) {
  const pieces = [];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length) {
    pieces.push(bytes.subarray(at, pieces.length < most ? at + sizes[pieces.length % sizes.length] : undefined));
  }
  return pieces;
}

const linesOf = (headers) => Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);

/** `framing` is 'length', 'chunks' or 'close'. Only chunks can carry trailers. */
export function encode(startLine, headers, { body, framing, chunkSizes, trailers = {} }) {
  const frame = { length: { 'content-length': body.length }, chunks: { 'transfer-encoding': 'chunked' } }[framing];
  const parts = [startLine, '\r\n', ...linesOf({ ...headers, ...frame }), '\r\n'];
  if (framing === 'chunks') {
    for (const chunk of slices(body, chunkSizes, 2000)) parts.push(`${chunk.length.toString(16)}\r\n`, chunk, '\r\n');
    parts.push('0\r\n', ...linesOf(trailers), '\r\n');
  } else {
    parts.push(body);
  }
  return Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'latin1') : part)));
}

/** Writes packets that a reader in this process gets one by one, with one longer pause among them. */
export async function send(socket, bytes, { packetSizes, pause }) {
  const packets = slices(bytes, packetSizes, 200);
  for (const [index, packet] of packets.entries()) {
    if (pause && index === Math.floor(pause.at * packets.length)) await sleep(pause.time);
    if (!socket.writable) return;
    await new Promise((resolve) => socket.write(packet, resolve));
    await nextTurn();
  }
}

/** Reads one message after another from a socket. */
export class Reader {
  #socket;
  #packets;
  #unread = Buffer.alloc(0);
  #pauses = [];

  /** To read a response that ends with its connection, the socket needs `allowHalfOpen`. */
  constructor(socket) {
    this.#socket = socket;
    this.#packets = socket.on('error', () => {}).iterator({ destroyOnReturn: false });
  }

  /** Undefined when the connection ends first. */
  async head() {
    try {
      const [first, second] = (await this.#line()).split(' ');
      const headers = await this.#headers();
      return first.startsWith('HTTP/') ? { status: Number(second), headers } : { target: second, headers };
    } catch {
      return undefined;
    }
  }

  /** What came of the body, and whether its framing calls it whole. A slow reader rests before its first reads. */
  async body({ status, headers }, isSlow) {
    const pieces = [];
    this.#pauses = isSlow ? [30, 2, 2, 10, 2, 2] : [];
    const rest = await this.#readInto(pieces, headers, status !== undefined).then(
      (trailers) => ({ isWhole: true, trailers }),
      ({ message }) => ({ isWhole: false, fault: message }),
    );
    return { body: Buffer.concat(pieces), ...rest };
  }

  async #readInto(pieces, headers, isResponse) {
    if (headers['transfer-encoding']) {
      for (let size = await this.#chunkSize(); size > 0; size = await this.#chunkSize()) {
        await this.#take(size, pieces);
        if ((await this.#line()) !== '') throw new Error('A chunk is longer than it says');
      }
      return this.#headers();
    }
    if (headers['content-length'] || !isResponse) await this.#take(Number(headers['content-length'] ?? 0), pieces);
    else await this.#takeAll(pieces);
    return {};
  }

  async #takeAll(pieces) {
    while (this.#unread.length > 0 || (await this.#more())) await this.#take(this.#unread.length, pieces);
    // Node 20 reports a reset that comes together with data as a plain end. An empty write brings it out.
    const error = await new Promise((resolve) => this.#socket.write(Buffer.alloc(0), resolve));
    if (error?.code === 'ECONNRESET') throw error;
  }

  async #chunkSize() {
    const line = await this.#line();
    if (!/^[\da-f]+$/.test(line)) throw new Error('A chunk has no size');
    return Number.parseInt(line, 16);
  }

  async #headers() {
    const headers = {};
    for (let line = await this.#line(); line; line = await this.#line()) {
      const [, name, value] = /^(.*?): (.*)$/.exec(line);
      headers[name.toLowerCase()] = value;
    }
    return headers;
  }

  async #line() {
    while (!this.#unread.includes('\r\n')) await this.#need();
    const line = this.#unread.toString('latin1', 0, this.#unread.indexOf('\r\n'));
    this.#unread = this.#unread.subarray(line.length + 2);
    return line;
  }

  async #take(size, pieces) {
    for (let left = size; left > 0; left -= pieces.at(-1).length) {
      if (this.#unread.length === 0) await this.#need();
      pieces.push(this.#unread.subarray(0, left));
      this.#unread = this.#unread.subarray(left);
    }
  }

  async #need() {
    if (!(await this.#more())) throw new Error('The connection was closed');
  }

  /** False at the end of the connection. Rejects on a reset. */
  async #more() {
    if (this.#pauses.length > 0) await sleep(this.#pauses.shift());
    const { value } = await this.#packets.next();
    if (value) this.#unread = Buffer.concat([this.#unread, value]);
    return value !== undefined;
  }
}
