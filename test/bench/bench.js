// npm run bench [-- --rounds 5 --scenarios load,download --peers Go,traced --against a/dist,b/dist]:
// what the sidecar costs, beside its peers.
import { execFileSync } from 'node:child_process';
import { createServer } from 'node:http';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { certificate } from '../support/certificate.js';
import { cleanUp } from '../support/cleanup.js';
import { ROOT } from '../support/files.js';
import { serve } from '../support/http.js';
import { launch } from '../support/processes.js';
import { median } from './measure.js';
import { findPeers, isInstalled } from './peers.js';
import { SCENARIOS } from './scenarios.js';
import { compareThroughput } from './throughput.js';

const FIGURES = {
  asUsed: 'log in and search, 30 ms away, ms',
  asUsedTrips: 'that time in round trips',
  clientTime: "the client's own CPU time in that, ms",
  bareTrips: 'the same with bare sockets as client, in round trips',
  bareLogin: 'the login alone with bare sockets, ms',
  roundTrip: 'one round trip as measured, ms',
  burstFailures: 'burst of 4,000: failed requests',
  burstConnections: 'burst of 4,000: connections to the API',
  burstPeak: 'burst of 4,000: peak memory, MiB',
  idle: 'memory when idle, MiB',
  peak: 'peak memory at full speed, 1 KB, 32 connections, MiB',
  start: 'start to first response, ms',
  renewal: 'slowest request across a 1.5 s renewal, ms',
  addedMedian: 'latency added at 1 connection, median, µs',
  addedP99: 'latency added at 1 connection, p99, µs',
  peak40k: 'peak memory with 40 KB, MiB',
  rate320: 'requests/s, 1 KB, 320 connections',
  growth: 'median latency at 320, times that at 32',
  peak320: 'peak memory by then, MiB',
  downloadRate: '1 GiB download, MiB/s',
  downloadPeak: 'peak memory in that download, MiB',
  firstRequest: 'first request behind a 30 ms round trip, ms',
};

const NAMES = ['throughput', ...Object.keys(SCENARIOS)];
const { values } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    scenarios: { type: 'string', default: NAMES.join() },
    against: { type: 'string' },
    peers: { type: 'string', default: 'baseline,Go,nginx' },
  },
});
const rounds = Number(values.rounds);
const names = values.scenarios.split(',');
const scenarios = names.flatMap((name) => SCENARIOS[name] ?? []);
if (!(rounds >= 1 && rounds <= 25) || !names.every((name) => NAMES.includes(name))) {
  throw new Error(`--rounds takes 1 to 25, and --scenarios some of ${NAMES}.`);
}
const lacking = ['wrk', 'taskset', 'curl'].filter((program) => !isInstalled(program));
if (lacking.length > 0)
  throw new Error(`The benchmark needs Linux, two cores and these programs: ${lacking.join(', ')}.`);

function report(columns) {
  const decimals = (value) => (value >= 100 || Number.isInteger(value) ? 0 : value < 2 ? 2 : 1);
  const show = (value) => (Number.isNaN(value) ? '' : value.toFixed(decimals(value)));
  const [ours, ...others] = columns;
  const compared = others.filter(({ command }) => command);
  const titles = ['measure', ...compared.map(({ name }) => `× ${name}`), ...columns.map(({ name }) => name)];
  console.log(`Medians of ${rounds} rounds.\n\n| ${titles.join(' | ')} |\n|${' --- |'.repeat(titles.length)}`);
  for (const [figure, title] of Object.entries(FIGURES).filter(([name]) => name in ours.results[0])) {
    // A ratio is taken within each round, so a round in which the machine was slow does not tilt it.
    const ratio = ({ results }) => median(results.map((round, index) => ours.results[index][figure] / round[figure]));
    const ratios = compared.map((peer) => (Number.isNaN(ratio(peer)) ? '' : ratio(peer).toFixed(2)));
    const medians = columns.map(({ results }) => show(median(results.map((round) => round[figure]))));
    console.log(`| ${[title, ...ratios, ...medians].join(' | ')} |`);
  }
}

try {
  // Takes the spans of the traced peer, and drops them.
  const collector = await serve(createServer((req, res) => req.resume().on('end', () => res.end())));
  const wanted = findPeers(values.against?.split(',') ?? [], collector.url).filter(
    ({ name, isBuild }) => isBuild || values.peers.split(',').includes(name),
  );
  // From here on this process, the upstream and the load all run on core 1.
  execFileSync('taskset', ['-a', '-p', '-c', '1', `${process.pid}`]);
  const { cert, key, file: caFile } = await certificate();
  const upstream = launch(process.execPath, [join(ROOT, 'test/bench/upstream.js')], { env: { CERT: cert, KEY: key } });
  const ports = (await upstream.printed(/ports (\d+) (\d+) (\d+)/)).slice(1);
  const [plain, slow, far] = ports.map((port) => `https://127.0.0.1:${port}`);

  const columns = [...wanted.filter(({ command }) => command), { name: 'no proxy' }].map((peer) => ({
    ...peer,
    results: [],
  }));
  console.log(`Node ${process.version}, ${cpus()[0].model}. "× peer" is li-token-proxy's figure over the peer's.\n`);
  if (names.includes('throughput')) await compareThroughput(columns.slice(0, -1), rounds, plain, caFile);
  for (let round = 0; round < rounds && scenarios.length > 0; round++) {
    console.error(`Round ${round + 1} of ${rounds}`);
    for (const { results } of columns) results.push({});
    for (const scenario of scenarios) {
      for (const peer of round % 2 ? columns.toReversed() : columns) {
        Object.assign(peer.results[round], await scenario(peer, { plain, slow, far, caFile }));
      }
    }
    const direct = columns.at(-1).results[round];
    for (const figures of columns.slice(0, -1).map(({ results }) => results[round])) {
      if (direct.p99)
        Object.assign(figures, { addedMedian: figures.median - direct.median, addedP99: figures.p99 - direct.p99 });
    }
  }
  if (scenarios.length > 0) report(columns);
  for (const { name } of wanted.filter(({ command }) => !command)) console.log(`\nMissing, so not measured: ${name}.`);
} finally {
  await cleanUp();
}
