// Holds @redis/client to the behaviour that src/redis relies on and that the library does not promise.
import net from 'node:net';
import { createCluster, createSentinel } from '@redis/client';
import { isUnservedSlot } from '../../src/redis/open-cluster.ts';
import { hasNoMaster, hasNoSentinel } from '../../src/redis/open-sentinel.ts';
import { afterwards } from '../support/cleanup.js';
import { freePort, serve } from '../support/http.js';

const host = '127.0.0.1';
const QUIET = { RESP: 2, disableClientInfo: true, socket: { reconnectStrategy: false } };
const MASTER = ['name', 'main', 'ip', host, 'port'];

function encode(value) {
  if (Array.isArray(value)) return `*${value.length}\r\n${value.map(encode).join('')}`;
  return typeof value === 'number' ? `:${value}\r\n` : `$${value.length}\r\n${value}\r\n`;
}

/** Answers the command that matches `pattern` with `reply`, and every other with an empty list. */
function scriptedRedis(pattern, reply) {
  const response = (command) => encode(pattern.test(command) ? reply : []);
  const responses = (chunk) =>
    `${chunk}`
      .split(/^\*\d+\r\n/m)
      .slice(1)
      .map(response)
      .join('');
  return serve(net.createServer((socket) => socket.on('data', (chunk) => socket.write(responses(chunk)))));
}

function sentinelAt(port, options) {
  const sentinel = createSentinel({
    name: 'main',
    RESP: 2,
    sentinelRootNodes: [{ host, port }],
    maxCommandRediscovers: 0,
    sentinelClientOptions: QUIET,
    nodeClientOptions: QUIET,
    ...options,
  });
  afterwards(() => sentinel.destroy());
  return sentinel.on('error', () => {});
}

async function clusterWithOnlySlotZeroAt(port, options) {
  const seed = await scriptedRedis(/SLOTS/, [[0, 0, [host, port, 'id']]]);
  const rootNodes = [{ socket: { host, port: seed.port } }];
  const cluster = createCluster({ RESP: 2, rootNodes, defaults: QUIET, minimizeConnections: true, ...options });
  afterwards(() => cluster.destroy());
  return cluster.on('error', () => {});
}

const failureOf = (work) =>
  work.then(
    () => undefined,
    (error) => error,
  );

/** The checks that recognise an error. */
const readingOf = (error) =>
  [hasNoSentinel, hasNoMaster, isUnservedSlot].filter((check) => check(error)).map(({ name }) => name);

test('the error for Sentinels that are all away is recognised', async () => {
  const error = await failureOf(sentinelAt(await freePort()).connect());
  expect(readingOf(error)).toEqual(['hasNoSentinel']);
});

test('the error for a master that is down is recognised', async () => {
  const { port } = await scriptedRedis(/MASTER/, [...MASTER, `${await freePort()}`, 'flags', 'master,s_down']);
  const error = await failureOf(sentinelAt(port).connect());
  expect(readingOf(error)).toEqual(['hasNoMaster']);
});

test('the error for a hash slot that no node serves is recognised, and no other TypeError', async () => {
  const cluster = await clusterWithOnlySlotZeroAt(await freePort());
  await cluster.connect();
  expect(readingOf(await failureOf(cluster.sendCommand('key', false, ['GET', 'key'])))).toEqual(['isUnservedSlot']);
  expect(readingOf(await failureOf(cluster.sendCommand({}, false, ['GET', 'key'])))).toEqual([]);
  expect(readingOf(new TypeError("Cannot read properties of undefined (reading 'keys')"))).toEqual([]);
});

describe('an error from nodeAddressMap keeps the library from connecting', () => {
  const ended = new Error('The link has ended');
  const refusing =
    ({ port }) =>
    (address) => {
      if (address === `${host}:${port}`) throw ended;
    };

  test('to the master that Sentinel names', async () => {
    const master = await scriptedRedis(/PING/, 'PONG');
    const { port } = await scriptedRedis(/MASTER/, [...MASTER, `${master.port}`, 'flags', 'master']);
    expect(await failureOf(sentinelAt(port, { nodeAddressMap: refusing(master) }).connect())).toBe(ended);
    expect(master.sockets.size).toBe(0);
  });

  test('to a node of a cluster', async () => {
    const node = await scriptedRedis(/PING/, 'PONG');
    const cluster = await clusterWithOnlySlotZeroAt(node.port, {
      nodeAddressMap: refusing(node),
      minimizeConnections: false,
    });
    const causes = [];
    await failureOf(cluster.on('error', (error) => causes.push(error)).connect());
    expect(causes).toContain(ended);
    expect(node.sockets.size).toBe(0);
  });
});
