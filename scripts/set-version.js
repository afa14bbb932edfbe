// `npm version` runs this after it has changed package.json. It writes that version into the charts and the manual.
// With --check, it only names the files that are out of date.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** What stands just before the version. Any other mention of a release, as in advice on upgrading, stays as it is. */
const PLACES = [/li-token-proxy[:-]/, /name: li-token-proxy\n +version: /, /newTag: /, /^(?:version|appVersion): /];
const VERSION = /\d+\.\d+\.\d+(?:-(?!offline)[a-z]+(?:\.\d+)?)?/;
const pattern = new RegExp(`(?<=${PLACES.map(({ source }) => source).join('|')})${VERSION.source}`, 'gm');

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
const filesIn = (folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name));
const files = ['README.md', ...filesIn('docs'), ...filesIn('config')].filter((path) => /\.(md|yaml)$/.test(path));

for (const path of files) {
  const text = readFileSync(path, 'utf8');
  const fresh = text.replace(pattern, version);
  if (fresh === text) continue;
  if (process.argv.includes('--check')) {
    console.error(`${path} does not name version ${version}. Run: npm run version`);
    process.exitCode = 1;
  } else {
    writeFileSync(path, fresh);
  }
}
