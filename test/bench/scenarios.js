import { join } from 'node:path';
import { ROOT, tempFile } from '../support/files.js';
import { call, freePort } from '../support/http.js';
import { launch } from '../support/processes.js';
import { sleep, times } from '../support/wait.js';
import { MiB, median as medianOf, memoryOf } from './measure.js';

export const SMALL = '/search?q=1k';
export const LARGER = '/search?q=40k';
const BURST = 4000;
/** Debian's, which has python3-requests. */
const PYTHON = '/usr/bin/python3';
const TOKEN = 'Authorization: Bearer bench-token';
const REPORT = `done = function(summary, latency)
  local e = summary.errors
  print(string.format("result %f %d %d %d %d", summary.requests / summary.duration * 1e6,
    latency:percentile(50), latency:percentile(99), latency.max, e.connect + e.read + e.write + e.status + e.timeout))
end`;

/** Only a run without a proxy brings its own token. */
const authorize = (url) => (url.startsWith('https') ? ['-H', TOKEN] : []);

export async function load(url, connections, seconds) {
  const flags = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '10s', '-s', tempFile('report.lua', REPORT)];
  const { stdout } = await launch('wrk', [...flags, ...authorize(url), url]).exited;
  const [rate, median, p99, slowest, errors] = /result (.*)/.exec(stdout)[1].split(' ').map(Number);
  if (errors > 0) throw new Error(`${errors} requests to ${url} failed:\n${stdout}`);
  return { rate, median, p99, slowest };
}

/** By count, not by time: on a slow machine, V8 would still be compiling when the measuring starts. */
export async function warmUp(url) {
  for (let runs = 0, requests = 0; runs < 8 && requests < 40_000; runs++) requests += 3 * (await load(url, 32, 3)).rate;
}

/** Runs `measure` on a fresh process of the peer, pinned to core 0. Without a command it runs on the upstream itself. */
export async function withPeer({ command }, upstream, caFile, measure) {
  if (!command) return measure({ url: upstream, memory: () => ({}) });
  const port = await freePort();
  const [program, args, env] = command({ port, upstream, caFile });
  const startedAt = performance.now();
  const run = launch('taskset', ['-c', '0', program, ...args], { env });
  const url = `http://127.0.0.1:${port}`;
  const firstResponse = async () => {
    while ((await call(url + SMALL).catch(() => ({}))).status !== 200) {
      if (run.isOver || performance.now() - startedAt > 20_000)
        throw new Error(`${program} did not start:\n${run.stdout}${run.stderr}`);
      await sleep(2);
    }
    return performance.now() - startedAt;
  };
  const memory = () => {
    const { now, peak } = memoryOf(run.child.pid);
    return { now: now / MiB, peak: peak / MiB };
  };
  try {
    const figures = await measure({ url, firstResponse, memory });
    if (run.stdout.includes('"lost"')) console.error('Spans were lost, so tracing cost less than it would have.');
    return figures;
  } finally {
    run.child.kill('SIGKILL');
    await run.exited;
  }
}

/** Each takes a peer and the upstream's three URLs, and resolves to some figures. */
export const SCENARIOS = {
  async start(peer, { plain, caFile }) {
    if (!peer.command) return {};
    const starts = [];
    while (starts.length < 5) starts.push(await withPeer(peer, plain, caFile, ({ firstResponse }) => firstResponse()));
    return { start: medianOf(starts) };
  },

  load: (peer, { plain, caFile }) =>
    withPeer(peer, plain, caFile, async ({ url, firstResponse, memory }) => {
      await firstResponse?.();
      await sleep(1000);
      const idle = memory().now;
      await warmUp(url + SMALL);
      const { median: median32 } = await load(url + SMALL, 32, 3);
      const { peak } = memory();
      const { median, p99 } = await load(url + SMALL, 1, 3);
      await load(url + LARGER, 32, 2);
      const peak40k = memory().peak;
      const { rate: rate320, median: median320 } = await load(url + SMALL, 320, 6);
      const growth = median320 / median32;
      return { idle, peak, median, p99, peak40k, rate320, growth, peak320: memory().peak };
    }),

  download: (peer, { plain, caFile }) =>
    withPeer(peer, plain, caFile, async ({ url, firstResponse, memory }) => {
      await firstResponse?.();
      const flags = ['-sS', '-m', '120', '--cacert', caFile, '-o', '/dev/null', '-w', '%{size_download} %{time_total}'];
      const { stdout } = await launch('curl', [...flags, ...authorize(url), `${url}/gigabyte`]).exited;
      const [size, seconds] = stdout.split(' ').map(Number);
      if (size !== 2 ** 30) throw new Error(`The download through ${peer.name} ended after ${size} bytes.`);
      return { downloadRate: 1024 / seconds, downloadPeak: memory().peak };
    }),

  burst: (peer, { plain, caFile }) =>
    peer.command &&
    withPeer(peer, plain, caFile, async ({ url, firstResponse, memory }) => {
      const maxConnections = async () =>
        Number((await launch('curl', ['-s', '--cacert', caFile, `${plain}/connections`]).exited).stdout);
      await maxConnections();
      await firstResponse();
      const isWhole = ({ status, body }) => status === 200 && body.length === 40 * 1024;
      const results = await times(BURST, () =>
        call(`${url}/stalled`, { signal: AbortSignal.timeout(60_000) }).then(isWhole, () => false),
      );
      const burstPeak = memory().peak;
      return {
        burstFailures: results.filter((ok) => !ok).length,
        burstPeak,
        burstConnections: await maxConnections(),
      };
    }),

  asUsed: (peer, { far, caFile }) =>
    withPeer(peer, far, caFile, async ({ url, firstResponse }) => {
      await firstResponse?.();
      const { stdout, stderr } = await launch(PYTHON, [join(ROOT, 'test/bench/as-used.py'), url, far, caFile]).exited;
      if (!stdout) throw new Error(`The client failed through ${peer.name}:\n${stderr}`);
      const { used, own, roundTrip, bareLogin, bareSearch } = JSON.parse(stdout);
      const bare = bareLogin && { bareLogin, bareTrips: (bareLogin + bareSearch) / roundTrip };
      return { ...bare, asUsed: used, asUsedTrips: used / roundTrip, clientTime: own, roundTrip };
    }),

  renewal: (peer, { slow, caFile }) =>
    peer.renews &&
    withPeer(peer, slow, caFile, async ({ url, firstResponse }) => {
      await firstResponse();
      return { renewal: (await load(url + SMALL, 1, 7)).slowest / 1000 };
    }),

  faraway: (peer, { far, caFile }) =>
    peer.command &&
    withPeer(peer, far, caFile, async ({ url }) => {
      await sleep(1500);
      const sentAt = performance.now();
      const { status } = await call(url + SMALL);
      if (status !== 200) throw new Error(`The first request through ${peer.name} got ${status}.`);
      return { firstRequest: performance.now() - sentAt };
    }),
};
