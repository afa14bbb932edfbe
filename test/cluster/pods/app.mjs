// A web app that uses the API through the sidecar. It prints the outcome of each search, for the tests to read.
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

const SHORTEST_SHUTDOWN = 4000;
const QUIET_BEFORE_EXIT = 3000;
let usersWaiting = 0;
let lastUserAt = 0;

async function search() {
  let outcome;
  try {
    const answer = await fetch('http://localhost:8642/search?q=huurrecht');
    const { Count, code } = await answer.json();
    outcome = Count === 6 ? `${answer.status}` : `${answer.status} ${code}`;
  } catch (error) {
    outcome = error.cause?.code ?? error.message;
  }
  console.log('The search got', outcome);
  return outcome;
}

async function searchForUser() {
  usersWaiting++;
  const outcome = await search();
  usersWaiting--;
  lastUserAt = performance.now();
  return outcome;
}

const routes = {
  '/search': searchForUser,
  '/token': () => readFile('/token/value', 'utf8').catch(({ code }) => code),
};
createServer(async (req, res) => res.end(await routes[req.url]?.())).listen(8080);

// It finishes work of its own, and serves its users until the Service has stopped sending them.
process.on('SIGTERM', async () => {
  console.log('Shutting down');
  const earliestExit = performance.now() + SHORTEST_SHUTDOWN;
  do {
    await search();
    await sleep(500);
  } while (usersWaiting > 0 || performance.now() < Math.max(earliestExit, lastUserAt + QUIET_BEFORE_EXIT));
  console.log('Done');
  process.exit();
});

await search();
