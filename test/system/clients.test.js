// Runs the examples in docs/clients.md against the built sidecar.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, tempFile } from '../support/files.js';
import { launch, spawnSidecar } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';

const MANUAL = readFileSync(join(ROOT, 'docs/clients.md'), 'utf8');

test.each([
  ['sh', 'sh', 'search.sh', /"Count":6/],
  ['js', 'node', 'search.mjs', /^6\n$/],
  ['python', 'python3', 'search.py', /^6\n$/],
  ['java', 'java', 'Search.java', /"Count":6/],
])('the %s example finds its documents', async (language, program, file, output) => {
  const simulator = await runSimulator();
  const { url } = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_LISTEN: 'localhost:0' });
  const [, example] = new RegExp(`\`\`\`${language}\n([^\`]*)\`\`\``).exec(MANUAL);
  const script = tempFile(file, example.replaceAll('http://localhost:8642', url));
  expect(await launch(program, [script]).exited).toMatchObject({ code: 0, stdout: expect.stringMatching(output) });
  expect(simulator.counts.tokenCalls).toBe(1);
});
