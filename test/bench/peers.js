import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, tempFolder } from '../support/files.js';
import { CLI, SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { nodeUnder } from '../support/shipped.js';

const FOLDER = join(ROOT, 'test/bench/peers');
const DEBIAN_GOPATH = '/usr/share/gocode';

export const isInstalled = (program) => !spawnSync(program, ['-h']).error;

const nginxSettings = ({ port, upstream, caFile }, folder) => `
daemon off; master_process off; pid ${folder}/pid; error_log stderr; events { worker_connections 16384; }
http {
  access_log off; keepalive_requests 10000000;
  ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${folder};`).join(' ')}
  upstream api { server ${new URL(upstream).host}; keepalive 1024; keepalive_requests 10000000; }
  server {
    listen 127.0.0.1:${port} backlog=4096;
    location / {
      proxy_pass https://api; proxy_http_version 1.1; proxy_max_temp_file_size 0;
      proxy_ssl_verify on; proxy_ssl_trusted_certificate ${caFile}; proxy_ssl_name localhost;
      proxy_set_header Connection ""; proxy_set_header Authorization "Bearer bench-token";
    }
  }
}`;

/**
 * Each peer's `command` gives the program, its arguments and its environment. Without one it is not installed.
 * Both Node peers trust the upstream through NODE_EXTRA_CA_CERTS, so that both load Node's own roots too.
 */
export function findPeers(otherBuilds, collector) {
  const folder = tempFolder();
  const goProxy = join(folder, 'go-proxy');
  const hasGo = isInstalled('go') && existsSync(`${DEBIAN_GOPATH}/src/golang.org/x/oauth2`);
  if (hasGo) {
    const env = { ...process.env, GO111MODULE: 'off', GOPATH: DEBIAN_GOPATH, GOCACHE: join(folder, 'go-cache') };
    execFileSync('go', ['build', '-o', goProxy, join(FOLDER, 'proxy.go')], { env });
  }
  const plainEnv = ({ port, upstream, caFile }) => ({
    PORT: port,
    UPSTREAM: upstream,
    NODE_EXTRA_CA_CERTS: caFile,
    SSL_CERT_FILE: caFile,
  });
  const sidecar =
    (args, more) =>
    ({ port, upstream, caFile }) => {
      const env = { LI_UPSTREAM_URL: upstream, LI_LISTEN: `localhost:${port}`, LI_ADMIN_LISTEN: 'localhost:0' };
      const [node, limit] = nodeUnder();
      return [node, [limit, ...args], { ...SIMULATOR_CREDENTIALS, ...env, ...more, NODE_EXTRA_CA_CERTS: caFile }];
    };
  const nginx = (where) => {
    writeFileSync(join(folder, 'nginx.conf'), nginxSettings(where, folder));
    return ['nginx', ['-e', 'stderr', '-c', join(folder, 'nginx.conf')], {}];
  };
  return [
    { name: 'li-token-proxy', isBuild: true, renews: true, command: sidecar([CLI]) },
    ...otherBuilds.map((dist) => ({
      name: dist,
      isBuild: true,
      renews: true,
      command: sidecar([join(dist, 'cli.js')]),
    })),
    {
      name: 'traced',
      renews: true,
      command: sidecar([CLI], { LI_TRACING: 'true', OTEL_EXPORTER_OTLP_ENDPOINT: collector }),
    },
    {
      name: 'baseline',
      renews: true,
      command: (where) => [process.execPath, [join(FOLDER, 'baseline.js')], plainEnv(where)],
    },
    { name: 'Go', renews: true, command: hasGo && ((where) => [goProxy, [], plainEnv(where)]) },
    { name: 'nginx', renews: false, command: isInstalled('nginx') && nginx },
  ];
}
