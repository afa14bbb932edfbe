/** An empty host means all interfaces. */
export interface Address {
  host: string;
  port: number;
}

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

export function localUrl({ host, port }: Address): string {
  return `http://${formatAddress({ host: ['', '0.0.0.0', '::'].includes(host) ? 'localhost' : host, port })}`;
}
