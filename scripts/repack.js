// Runs after `npm pack`, and replaces its file with one that has no dependencies: the bundle already holds them.
// It packs a copy, because a package.json that is edited before packing stays edited when the packing fails.
// The checksum that `npm pack` prints is still that of its own file.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));

function repack(copy) {
  const { dependencies, bundleDependencies, devDependencies, scripts, ...manifest } = readJson('package.json');
  const { bundledLibraries } = readJson('dist/package.json');
  for (const path of [...manifest.files, 'README.md', 'LICENSE']) cpSync(path, join(copy, path), { recursive: true });
  writeFileSync(join(copy, 'package.json'), `${JSON.stringify({ ...manifest, bundledLibraries }, null, 2)}\n`);
  // The same npm, in the same folder and with the same flags, writes to the same place.
  execFileSync(process.execPath, [process.env.npm_execpath, 'pack', copy, '--loglevel=error'], {
    cwd: process.env.INIT_CWD,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
}

// `npm publish` runs this script too, and leaves no file to replace.
if (process.env.npm_command === 'pack') {
  const copy = mkdtempSync(join(tmpdir(), 'li-token-proxy-'));
  try {
    repack(copy);
  } finally {
    rmSync(copy, { recursive: true, force: true });
  }
}
