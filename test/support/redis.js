import { execFileSync } from 'node:child_process';
import { tempFile, tempFolder } from './files.js';
import { freePort } from './http.js';
import { launch } from './processes.js';
import { until } from './wait.js';

/** A real redis-server that keeps nothing on disk. `flagsFor` gets its port. */
export async function runRedis(flagsFor = (port) => ['--port', port], { cliFlags = [], leadingArgs = [] } = {}) {
  const port = String(await freePort());
  const redis = { port, url: `redis://127.0.0.1:${port}` };
  redis.start = async () => {
    const flags = ['--bind', '127.0.0.1', '--save', '', '--dir', tempFolder(), ...flagsFor(port)];
    redis.run = launch('redis-server', [...leadingArgs, ...flags]);
    await redis.run.printed(/Ready to accept|\+monitor/);
  };
  redis.signal = (signal) => redis.run.child.kill(signal);
  redis.kill = () => redis.signal('SIGKILL') && redis.run.exited;
  redis.cli = (...args) => execFileSync('redis-cli', ['-p', port, ...cliFlags, ...args], { encoding: 'utf8' }).trim();
  redis.keys = (kind = '*') => redis.cli('KEYS', `*:${kind}`).split('\n').filter(Boolean);
  redis.queueLength = () => Number(redis.cli('ZCARD', redis.keys('line')[0] ?? '-'));
  await redis.start();
  return redis;
}

/** One server of a group. With `tls`, a certificate, it speaks only TLS, and wants that of its clients too. With `password` it wants that. */
export function runMember(flags, { tls, password }, leadingArgs) {
  const keyFile = tls && tempFile('key', tls.key);
  const tlsFlags = tls
    ? [
        ...['--port', '0', '--tls-cert-file', tls.file, '--tls-key-file', keyFile],
        ...['--tls-ca-cert-file', tls.file, '--tls-replication', 'yes', '--tls-cluster', 'yes'],
      ]
    : [];
  const login = password ? ['--requirepass', password, '--masterauth', password] : [];
  const cliFlags = [
    ...(tls ? ['--tls', '--cacert', tls.file, '--cert', tls.file, '--key', keyFile] : []),
    ...(password ? ['--no-auth-warning', '-a', password] : []),
  ];
  const quickSync = ['--repl-diskless-sync-delay', '0', '--repl-ping-replica-period', '1'];
  const flagsFor = (port) => [...tlsFlags, tls ? '--tls-port' : '--port', port, ...login, ...quickSync, ...flags];
  return runRedis(flagsFor, { cliFlags, leadingArgs });
}

const isInSync = (replica) => replica.cli('INFO', 'replication').includes('master_link_status:up');

/** A cluster of masters that share the hash slots evenly. */
export async function runCluster({ size = 3, moreFlags = [], ...access } = {}) {
  const nodes = [];
  const join = async () => {
    const bus = String(await freePort());
    const flags = ['--cluster-enabled', 'yes', '--cluster-port', bus, '--cluster-node-timeout', '1500'];
    const node = await runMember([...flags, '--cluster-require-full-coverage', 'no', ...moreFlags], access);
    node.id = node.cli('CLUSTER', 'MYID');
    node.cli('CLUSTER', 'SET-CONFIG-EPOCH', `${nodes.length + 1}`);
    for (const other of nodes) other.cli('CLUSTER', 'MEET', '127.0.0.1', node.port, bus);
    nodes.push(node);
    return node;
  };
  const everyNode = (command, pattern) => until(() => nodes.every((node) => pattern.test(node.cli(...command))));

  for (let index = 0; index < size; index++) {
    const [from, next] = [index, index + 1].map((share) => Math.floor((16_384 * share) / size));
    (await join()).cli('CLUSTER', 'ADDSLOTSRANGE', `${from}`, `${next - 1}`);
  }
  await everyNode(['CLUSTER', 'INFO'], /cluster_state:ok\s+cluster_slots_assigned:16384/);
  return {
    nodes,
    /** The node that has keys of this kind. */
    ownerOf: (kind) => until(() => nodes.find((node) => node.keys(kind).length > 0)),
    async addReplica(master) {
      const replica = await join();
      await until(() => replica.cli('CLUSTER', 'REPLICATE', master.id) === 'OK');
      await everyNode(['CLUSTER', 'SLOTS'], new RegExp(replica.id));
      await until(() => isInSync(replica));
      return replica;
    },
  };
}

/** A Sentinel connects to a new master on its next tick, and until then tells its clients that it is disconnected. */
export const reachesMaster = (sentinel, name) => /^flags\nmaster$/m.test(sentinel.cli('SENTINEL', 'MASTER', name));

/** A master named `main`, its replica, and Sentinels that watch them. `hosts` is ready for a URL. */
export async function runSentinels({ count = 1, tls, password, sentinelPassword } = {}) {
  const master = await runMember([], { tls, password });
  const replica = await runMember(['--replicaof', '127.0.0.1', master.port], { tls, password });
  await until(() => isInSync(replica));
  const config = [
    `sentinel monitor main 127.0.0.1 ${master.port} 1`,
    'sentinel down-after-milliseconds main 1500',
    'sentinel failover-timeout main 3000',
    password ? `sentinel auth-pass main "${password}"` : '',
  ];
  const sentinels = [];
  while (sentinels.length < count) {
    const leadingArgs = [tempFile('sentinel.conf', `${config.join('\n')}\n`), '--sentinel'];
    sentinels.push(await runMember([], { tls, password: sentinelPassword }, leadingArgs));
  }
  const knowsReplica = (sentinel) => /master-link-status\nok/.test(sentinel.cli('SENTINEL', 'REPLICAS', 'main'));
  await until(() => sentinels.every((sentinel) => reachesMaster(sentinel, 'main') && knowsReplica(sentinel)));
  return { master, replica, sentinels, hosts: sentinels.map(({ port }) => `localhost:${port}`).join(',') };
}
