import { once } from 'node:events';
import type { Server } from 'node:http';
import { type AddressInfo, Server as TcpServer } from 'node:net';
import { type Address, formatAddress, localUrl } from './address.ts';
import { codeOf } from './error-code.ts';
import { ExitError } from './exit-error.ts';

export interface Listener {
  /** Where a client on this machine finds it. */
  url: string;
  /** Takes no more connections. Those that are open stay so. */
  stopAccepting(): void;
  /** Cuts the connections that are left. */
  close(): void;
}

const NO_IPV6 = ['EADDRNOTAVAIL', 'EAFNOSUPPORT', 'EPROTONOSUPPORT'];
const REASONS: Record<string, string> = {
  EADDRINUSE: 'the port is taken. Stop what holds it, or choose another',
  EACCES: 'this user may not use that port. Choose one above 1023',
};

/** `localhost` gets a server on 127.0.0.1 and one on ::1, since apps resolve the name to either. */
export async function listen(createServer: () => Server, address: Address, setting: string): Promise<Listener> {
  const servers: Server[] = [];
  const stopAccepting = (): void => {
    // An HTTP server's own close() cuts idle connections, and Node 24 takes one that is still flushing for idle.
    for (const server of servers) TcpServer.prototype.close.call(server);
  };
  let { port } = address;
  for (const host of address.host === 'localhost' ? ['127.0.0.1', '::1'] : [address.host]) {
    const server = createServer();
    try {
      await once(server.listen({ host: host || undefined, port, backlog: 4096 }), 'listening');
    } catch (error) {
      const code = codeOf(error);
      if (servers.length > 0 && NO_IPV6.includes(code)) continue;
      stopAccepting();
      // The system's choice of a free port for IPv4 may be taken on IPv6.
      if (servers.length > 0 && address.port === 0) return listen(createServer, address, setting);
      const reason = REASONS[code] ?? `that is no address of this machine (${code}). Choose another`;
      throw new ExitError(1, `Cannot listen on ${formatAddress(address)}: ${reason} with ${setting}.`);
    }
    // A failed accept() loses that one connection. Without a listener, the error would end the process.
    server.on('error', () => {});
    servers.push(server);
    port = (server.address() as AddressInfo).port;
  }
  return {
    url: localUrl({ host: address.host, port }),
    stopAccepting,
    close() {
      for (const server of servers) server.close().closeAllConnections();
    },
  };
}
