import { setTimeout as sleep } from 'node:timers/promises';
import { search as rightResult } from '../simulator/search.ts';
import type { Simulator } from '../simulator/simulator.ts';
import { FORBIDDEN_DOCUMENT, runStorm } from '../simulator/storm.ts';
import { formatDuration } from '../util/duration.ts';

const SEARCHES_A_SECOND = 20;
const SEARCHES_FOR_EACH_DOCUMENT = 60;
/** With up to this many rows, some responses come in one piece and others in several chunks. */
const MAX_ROWS = 7;
const WORDS = ['huurrecht', 'ontslag', 'aansprakelijkheid', 'privacy', 'recht'];

/** Plays an app that keeps searching through the storm, at each sidecar in turn, and reports what it noticed. True if no search failed. */
export async function searchThroughStorm(
  sidecars: string[],
  simulator: Simulator,
  duration: number,
  stopped: Promise<void>,
): Promise<boolean> {
  const calm = new AbortController();
  void stopped.then(() => calm.abort());
  void runStorm(simulator, calm.signal, (what) => console.log(`         storm ${what}`));

  const tally = { searches: 0, failed: 0, damaged: 0, slowest: 0 };
  const search = async (url: string): Promise<void> => {
    const sentAt = performance.now();
    const number = tally.searches++;
    // No two are the same, as with real searches.
    const query = `q=${WORDS[number % WORDS.length]}&rows=${1 + (number % MAX_ROWS)}&n=${number}`;
    const response = await get(`${url}/search?${query}`);
    const isRight = response?.body === JSON.stringify(rightResult(new URLSearchParams(query)));
    if (response?.status !== 200 || !isRight) tally.failed++;
    if (response?.status === 200 && !isRight) tally.damaged++;
    tally.slowest = Math.max(tally.slowest, performance.now() - sentAt);
  };
  const pending = new Set<Promise<unknown>>();
  const startedAt = performance.now();
  for (let due = 0; due < duration && !calm.signal.aborted; due += 1000 / SEARCHES_A_SECOND) {
    await sleep(Math.max(0, startedAt + due - performance.now()));
    const url = sidecars[tally.searches % sidecars.length] as string;
    const wantsDocument = tally.searches % SEARCHES_FOR_EACH_DOCUMENT === SEARCHES_FOR_EACH_DOCUMENT - 1;
    const calls = Promise.all([search(url), wantsDocument && get(`${url}/documents/${FORBIDDEN_DOCUMENT}`)]);
    pending.add(calls);
    void calls.then(() => pending.delete(calls));
  }
  await Promise.all(pending);
  calm.abort();

  const { searches, failed, damaged, slowest } = tally;
  const { apiCalls, tokenCalls } = simulator.counts;
  console.log(`\n${failed} of ${searches} searches failed. The slowest took ${formatDuration(slowest)}.`);
  if (damaged > 0) console.log(`${damaged} of those got status 200, but not the body that the API sent.`);
  console.log(
    `The API saw ${(apiCalls / searches).toFixed(2)} calls for each search, and ${tokenCalls} token calls.\n`,
  );
  return failed === 0;
}

/** Undefined when no response came, or it broke off. */
async function get(url: string): Promise<{ status: number; body: string } | undefined> {
  try {
    const response = await fetch(url);
    return { status: response.status, body: await response.text() };
  } catch {
    return undefined;
  }
}
