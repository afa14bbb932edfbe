// An app that uses the API through the sidecar: it knows a base URL, and nothing of secrets or tokens.
import { createServer } from 'node:http';

const { LI_ENDPOINT = 'http://localhost:8642', HOST, PORT = 8080, SAMPLE_SEARCHES = 0 } = process.env;
const SAMPLE_INTERVAL = 5000;

async function search(q) {
  try {
    const answer = await fetch(`${LI_ENDPOINT}/search?${new URLSearchParams({ q, rows: 5 })}`);
    const { Count, Documents, code = 'api_error' } = await answer.json();
    if (!answer.ok) return [answer.status, { error: code }];
    return [200, { count: Count, titles: Documents.map(({ Title }) => Title) }];
  } catch {
    return [502, { error: 'no_usable_answer' }];
  }
}

createServer(async (req, res) => {
  const q = new URLSearchParams(req.url.replace(/^[^?]*/, '')).get('q');
  const [status, body] = q ? await search(q) : [400, { error: 'Add a search, such as /?q=huurrecht' }];
  res.writeHead(status, { 'Content-Type': 'application/json' }).end(`${JSON.stringify(body, null, 2)}\n`);
}).listen(PORT, HOST, () => console.log(`The example app listens on port ${PORT}.`));

/** Gives the dashboard something to show. */
function sample() {
  for (let sent = 0; sent < Number(SAMPLE_SEARCHES); sent++) search('huurrecht');
}
sample();
setInterval(sample, SAMPLE_INTERVAL);

// Process 1 of a container ignores a signal that it has no handler for.
process.on('SIGTERM', () => process.exit());
