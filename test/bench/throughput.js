// Requests a second, from many short rounds in which the peers take turns. A noisy machine then slows all of them alike.
import { median, quantile } from './measure.js';
import { LARGER, load, SMALL, warmUp, withPeer } from './scenarios.js';

/** Each set has fresh processes, since one may be compiled more luckily than the next. */
const ROUNDS_IN_A_SET = { '1 KB': [SMALL, 12], '40 KB': [LARGER, 4] };

/** Starts all peers, and runs `measure` on their URLs. They share a core, but only one at a time has a load. */
function withAll([peer, ...rest], upstream, caFile, measure, urls = []) {
  if (!peer) return measure(urls);
  return withPeer(peer, upstream, caFile, async ({ url, firstResponse }) => {
    await firstResponse();
    await warmUp(url + SMALL);
    return withAll(rest, upstream, caFile, measure, [...urls, url]);
  });
}

export async function compareThroughput(peers, sets, upstream, caFile) {
  const results = Object.fromEntries(Object.keys(ROUNDS_IN_A_SET).map((size) => [size, []]));
  for (let set = 0; set < sets; set++) {
    console.error(`Throughput, set ${set + 1} of ${sets}`);
    await withAll(peers, upstream, caFile, async (urls) => {
      for (const [size, [path, rounds]] of Object.entries(ROUNDS_IN_A_SET)) {
        for (let round = 0; round < rounds; round++) {
          const rates = [];
          const order = round % 2 ? [...urls.keys()].toReversed() : urls.keys();
          for (const index of order) rates[index] = (await load(urls[index] + path, 32, 1)).rate;
          results[size].push(rates);
        }
      }
    });
  }
  console.log('| answers | peer | requests/s | × peer | middle half of the rounds |\n| --- | --- | --- | --- | --- |');
  for (const [size, rounds] of Object.entries(results)) {
    for (const [index, { name }] of peers.entries()) {
      const ratios = rounds.map((rates) => rates[0] / rates[index]);
      const [low, high] = [0.25, 0.75].map((share) => quantile(ratios, share).toFixed(2));
      const rate = Math.round(median(rounds.map((rates) => rates[index])));
      const compared = index > 0 ? `${median(ratios).toFixed(2)} | ${low} to ${high}` : '|';
      console.log(`| ${size}, ${rounds.length} rounds | ${name} | ${rate} | ${compared} |`);
    }
  }
  console.log();
}
