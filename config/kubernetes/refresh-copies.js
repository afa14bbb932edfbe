// For maintainers. Kustomize cannot include a piece of another file, so manifests hold copies:
// what stands between "# copy of FILE NAME" and "# end copy" is that file's "# part NAME".
// Rewrites the copies. With --check, only names the files that are out of date.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const COPY = /^(( *)# copy of (\S+) (\w+)\n).*?^( *# end copy)$/gms;

function readPart(path, name, indent) {
  const part = new RegExp(`^( *)# part ${name}\n(.*?)^ *# end part$`, 'ms').exec(readFileSync(path, 'utf8'));
  if (!part) throw new Error(`${path} has no part named ${name}.`);
  return part[2].replace(new RegExp(`^${part[1]}(?=.)`, 'gm'), indent);
}

const folder = dirname(fileURLToPath(import.meta.url));
for (const file of readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.yaml'))) {
  const path = join(folder, file);
  const present = readFileSync(path, 'utf8');
  const fresh = present.replace(
    COPY,
    (_all, head, indent, source, name, tail) => head + readPart(join(dirname(path), source), name, indent) + tail,
  );
  if (fresh === present) continue;
  if (process.argv.includes('--check')) {
    console.error(`${file} is out of date. Run: node config/kubernetes/refresh-copies.js`);
    process.exitCode = 1;
  } else {
    writeFileSync(path, fresh);
  }
}
