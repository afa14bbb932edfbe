// Users who keep searching through the app's Service. Takes its URL and their number. Port 8080 counts the outcomes.
import { once } from 'node:events';
import { createServer, get } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const [url, users] = process.argv.slice(2);
const outcomes = {};

/** On a new connection, which the Service sends to any pod that is ready. */
async function search() {
  try {
    const [answer] = await once(get(`${url}/search`, { agent: false }), 'response');
    return await text(answer);
  } catch (error) {
    return `the app: ${error.code}`;
  }
}

async function keepSearching() {
  while (true) {
    const outcome = await search();
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
    await sleep(200);
  }
}

process.on('SIGTERM', () => process.exit());
createServer((_req, res) => res.end(JSON.stringify(outcomes))).listen(8080);
// A new Service takes a moment to lead anywhere.
while ((await search()).startsWith('the app:')) await sleep(200);
await Promise.all(Array.from({ length: Number(users) }, keepSearching));
