import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Step } from './network-fault.ts';

/** How far a request's connection has come: the step that it is waiting for. */
export function pendingStep(socket: Socket | null): Step {
  if (!socket || socket.connecting) return 'TCP';
  const { encrypted, authorized } = socket as Partial<TLSSocket>;
  return encrypted && !authorized ? 'TLS' : 'answer';
}

/** Calls back once what is written will leave at once, for a request that has its socket. */
export function whenConnected({ socket }: ClientRequest, callback: () => void): void {
  if (pendingStep(socket) === 'answer') callback();
  else socket?.once('encrypted' in socket ? 'secureConnect' : 'connect', callback);
}
