// For maintainers. Neither Kustomize nor Helm can include a piece of a file elsewhere, so they hold copies.
// This rewrites them all. With --check, it only names the files that are out of date.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { chartSettings, valuesSchema } from '../helm/values-schema.js';

const CONFIG = fileURLToPath(new URL('..', import.meta.url));
const COPY = /^(( *)# copy of (\S+) (\w+)\n).*?^( *# end copy)$/gms;
/** What has a meaning only in the source: the bounds of inner parts, and the schemas that Kustomize reads. */
const MARKS = /^ *# (part \w+|end part|\{".*)\n/gm;
const SCRIPT = 'config/kubernetes/refresh-copies.js';
const NOTICE = `# ${SCRIPT} writes each part of this file that is marked as a copy.\n`;

const read = (path) => readFileSync(join(CONFIG, path), 'utf8');
const json = (value) => `${JSON.stringify(value, null, 2)}\n`;

/** JSON has no comments. A schema may have the key $comment, and the chart's templates skip it in the other files. */
const withNotice = (text, source) => text.replace('{', `{ "$comment": "${SCRIPT} writes this file from ${source}.",`);

/** What stands between "# part NAME" and the "# end part" below it, moved to `indent`. Parts may hold other parts. */
function readPart(path, name, indent) {
  const part = new RegExp(`^( *)# part ${name}\n(.*?)^\\1# end part$`, 'ms').exec(read(path));
  if (!part) throw new Error(`config/${path} has no part named ${name}.`);
  return part[2].replace(MARKS, '').replace(new RegExp(`^${part[1]}(?=.)`, 'gm'), indent);
}

/** A file with each "# copy of FILE NAME" followed by that file's part, up to "# end copy". */
function withFreshCopies(path) {
  const text = read(path).replace(NOTICE, '');
  if (!text.match(COPY)) return text;
  const refresh = (_all, head, indent, source, name, tail) =>
    head + readPart(join(dirname(path), source), name, indent) + tail;
  return NOTICE + text.replace(COPY, refresh);
}

const manifests = readdirSync(CONFIG, { recursive: true }).filter((path) => path.endsWith('.yaml'));
const freshFiles = {
  ...Object.fromEntries(manifests.map((path) => [path, withFreshCopies(path)])),
  'helm/li-token-proxy/files/dashboard.json': withNotice(
    read('grafana/dashboard.json'),
    'config/grafana/dashboard.json',
  ),
  'helm/li-token-proxy/files/settings.json': withNotice(json(chartSettings), 'src/config/table.ts'),
  'helm/li-token-proxy/values.schema.json': withNotice(json(valuesSchema), 'config/helm/values-schema.js'),
};

for (const [path, fresh] of Object.entries(freshFiles)) {
  if (existsSync(join(CONFIG, path)) && read(path) === fresh) continue;
  if (process.argv.includes('--check')) {
    console.error(`config/${path} is out of date. Run: node ${SCRIPT}`);
    process.exitCode = 1;
  } else {
    writeFileSync(join(CONFIG, path), fresh);
  }
}
