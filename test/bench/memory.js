// npm run bench:memory [-- --loads burst,everything]: the sidecar's peak memory under the worst loads that its defaults
// admit. guest.js adds --limit, which gives each sidecar a new cgroup v2 with so many MiB. With --plain, the API has no TLS.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { Readable } from 'node:stream';
import { parseArgs } from 'node:util';
import { certificate } from '../support/certificate.js';
import { cleanUp } from '../support/cleanup.js';
import { call, keptAlive, open, serve } from '../support/http.js';
import { spawnSidecar } from '../support/processes.js';
import { gate, sleep, times } from '../support/wait.js';
import { MiB, memoryOf } from './measure.js';

const KiB = 1024;
const BYTES = randomBytes(20 * MiB);
const LONG = 'x'.repeat(60 * KiB);

/**
 * `size` is that of the response. `stalls` says who reads nothing until the stall is over: the API, or the app, which
 * first reads `readsFirst` bytes at full speed, as that makes the kernel's buffers grow.
 */
const KINDS = {
  search: { size: 40 * KiB, stalls: 'api' },
  smallUpload: { method: 'PUT', body: BYTES.subarray(0, 7 * KiB), stalls: 'api' },
  upload: { method: 'PUT', body: BYTES.subarray(0, MiB), stalls: 'api' },
  largeUpload: { method: 'PUT', body: BYTES.subarray(0, 8 * MiB), isChunked: true, stalls: 'api' },
  largeHeaders: { headers: { 'X-Large': LONG }, stalls: 'api' },
  longUrl: { query: LONG, stalls: 'api' },
  longUrlKeptOpen: { query: LONG, isKeptOpen: true },
  leak: { isKeptOpen: true },
  retried: { size: 60 * KiB, status: 503 },
  slowDownload: { size: 20 * MiB, readsFirst: 8 * MiB, stalls: 'app' },
  unread: { size: 20 * MiB, stalls: 'app', hangsUp: true },
  unreadChunks: { size: 20 * MiB, isChunked: true, stalls: 'app', hangsUp: true },
  unreadDocument: { size: MiB, stalls: 'app', hangsUp: true },
  // To the sidecar, this one is a search.
  Search: { size: 20 * MiB, isChunked: true, stalls: 'app', hangsUp: true },
  readBackwards: { size: 8 * MiB, isReadLastFirst: true },
};
const LOADS = {
  burst: { search: 4000 },
  flood: { search: 12_000 },
  leak: { leak: 17_000 },
  smallUploads: { smallUpload: 4096 },
  uploads: { upload: 2000 },
  largeUploads: { largeUpload: 100 },
  largeHeaders: { largeHeaders: 4096 },
  longUrls: { longUrl: 4096 },
  longUrlsKeptOpen: { longUrlKeptOpen: 4096 },
  retries: { retried: 4096 },
  slowDownloads: { slowDownload: 64 },
  unread: { unread: 250 },
  unreadChunks: { unreadChunks: 250 },
  unreadDocuments: { unreadDocument: 1000 },
  unreadSearches: { Search: 250 },
  backwards: { readBackwards: 64 },
  slowReaders: { unread: 300, search: 3796 },
  everything: { retried: 300, unread: 150, upload: 150, largeHeaders: 150, search: 3346 },
};

const { values } = parseArgs({
  options: {
    loads: { type: 'string', default: Object.keys(LOADS).join() },
    limit: { type: 'string' },
    plain: { type: 'boolean' },
  },
});
const names = values.loads.split(',');
if (!names.every((name) => name in LOADS)) throw new Error(`--loads takes some of ${Object.keys(LOADS)}.`);

/** The stall lasts until nothing has reached the API or the app for this long, however slow the machine is. */
const QUIET = 8000;

/** In one piece, a body would be encrypted as a whole before any of it is read, and hold up all other answers. */
function* piecesOf(length) {
  for (let at = 0; at < length; at += 64 * KiB) yield BYTES.subarray(at, Math.min(at + 64 * KiB, length));
}

function newCgroup(name) {
  const folder = `/sys/fs/cgroup/${name}`;
  mkdirSync(folder);
  writeFileSync(`${folder}/memory.max`, `${values.limit * MiB}`);
  return folder;
}

async function measure(name, tls) {
  const stallOver = gate();
  let activeAt;
  const response = async (req, res) => {
    if (req.url === '/token') return res.end(JSON.stringify({ access_token: 'token', expires_in: 3600 }));
    // A request of no kind is the sidecar's own test call, or the search that is made during the stall.
    const { size = 100 * KiB, status = 200, stalls, isChunked } = KINDS[/\w+/.exec(req.url)] ?? {};
    activeAt = performance.now();
    if (stalls === 'api') await stallOver;
    await once(req.resume(), 'close').catch(() => {});
    const length = req.method === 'PUT' || req.url.includes('?') || req.url === '/leak' ? 0 : size;
    res.writeHead(status, { 'Retry-After': 3, ...(!isChunked && { 'Content-Length': length }) });
    Readable.from(piecesOf(length)).pipe(res);
  };
  const api = await serve(
    (values.plain ? http : https).createServer({ ...tls, maxHeaderSize: MiB, keepAliveTimeout: 0 }, response),
  );
  const cgroup = values.limit && newCgroup(name);
  const inCgroup = cgroup ? ['sh', '-c', 'echo $$ >"$0/cgroup.procs" && exec "$@"', cgroup] : [];
  // In the emulator, hundreds of TLS handshakes take longer than the default allows.
  const env = { LI_UPSTREAM_URL: api.url, LI_CA_FILE: tls.file, LI_CONNECT_TIMEOUT: '60s' };
  const sidecar = await spawnSidecar(env, [...inCgroup, process.execPath]);
  await sidecar.ready();

  const outcomes = {};
  const count = (outcome) => {
    activeAt = performance.now();
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
  };
  const ask = (kind) => {
    const { method, body, headers, query, isChunked, isKeptOpen } = KINDS[kind];
    return open(`${sidecar.url}/${kind}${query ? `?${query}` : ''}`, {
      method,
      headers,
      body: body && isChunked ? Readable.from([body]) : body,
      agent: isKeptOpen ? keptAlive() : false,
    });
  };
  const read = async (response, { size, readsFirst = 0, stalls, hangsUp }) => {
    const refusal = /details="(\w+)"/.exec(response.headers['proxy-status'])?.[1];
    let bytes = 0;
    for await (const piece of response) {
      activeAt = performance.now();
      bytes += piece.length;
      if (stalls !== 'app' || refusal || bytes < readsFirst) continue;
      await stallOver;
      if (hangsUp) return response.statusCode;
    }
    return refusal ?? (response.statusCode === 200 && size && bytes !== size ? 'short' : response.statusCode);
  };
  const send = async ([kind, number]) => {
    const finish = (asking) =>
      asking.then((response) => read(response, KINDS[kind])).then(count, ({ code }) => count(code));
    // One after another, as a leak comes about.
    if (kind === 'leak')
      return times(8, async () => {
        while (number-- > 0) await finish(ask(kind));
      });
    const asked = Array.from({ length: number }, () => ask(kind));
    if (!KINDS[kind].isReadLastFirst) return Promise.all(asked.map(finish));
    await Promise.allSettled(asked);
    for (const asking of asked.reverse()) await finish(asking);
  };
  const sending = Promise.all(Object.entries(LOADS[name]).map(send));
  activeAt = performance.now();
  while (performance.now() - activeAt < QUIET) await sleep(100);
  const search = () =>
    call(`${sidecar.url}/other`).then(
      ({ status }) => status,
      ({ code }) => code,
    );
  const meanwhile = await Promise.race([search(), sleep(QUIET, 'waits')]);
  stallOver.open();
  await sending;
  const later = await search();

  if (sidecar.isOver || later !== 200) process.exitCode = 1;
  const peak = cgroup ? Number(readFileSync(`${cgroup}/memory.peak`, 'utf8')) : memoryOf(sidecar.child.pid).peak;
  return [inWords(outcomes), meanwhile, sidecar.isOver ? 'killed' : later, Math.round(peak / MiB)];
}

const inWords = (counts) =>
  Object.entries(counts)
    .map(([name, count]) => `${count} ${name}`)
    .join(', ');
const row = (cells) => console.log(`| ${cells.join(' | ')} |`);
row(['load', 'sent', 'outcomes', 'a search meanwhile', 'and afterwards', 'peak memory, MiB']);
for (const name of names) {
  row([name, inWords(LOADS[name]), ...(await measure(name, await certificate()).finally(cleanUp))]);
}
