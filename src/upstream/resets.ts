import { Socket } from 'node:net';
import { codeOf } from '../util/error-code.ts';

const tcpBelow = new WeakMap<Socket, Socket>();

/**
 * With an older libuv, such as Node 20's, a reset that arrives together with data is reported as a plain end. A response
 * that ends with its connection would then pass for whole. The kernel still holds the error, and an empty write gets it.
 * `tcp` is the connection below any TLS. Call this before anything else listens for the end of `socket`.
 */
export function revealReset(socket: Socket, tcp: Socket): Socket {
  tcpBelow.set(socket, tcp);
  return socket.once('end', () => {
    // The empty write would have to wait behind other writes, and those get the error themselves.
    if (socket.writableLength > 0) return;
    // Only `_write` tells at once, before the parser has taken the end for that of the response.
    Socket.prototype._write.call(tcp, Buffer.alloc(0), 'buffer' as BufferEncoding, (error) => {
      if (codeOf(error) === 'ECONNRESET') socket.emit('error', error);
    });
  });
}

/** Resets a connection that `revealReset` has seen. Node can only do that below TLS. */
export function sendReset(socket: Socket): void {
  tcpBelow.get(socket)?.resetAndDestroy();
}
