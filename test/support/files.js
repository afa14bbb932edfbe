import { mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterwards } from './cleanup.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'li-test-'));
  afterwards(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function tempFile(name, content) {
  const path = join(tempFolder(), name);
  writeFileSync(path, content);
  return path;
}

/** A folder laid out, and updated, as the kubelet does a secret volume: by swapping the `..data` symlink. */
export function secretVolume(files) {
  const folder = tempFolder();
  let generation = 0;
  const update = (changed) => {
    const name = `..${++generation}`;
    mkdirSync(join(folder, name));
    for (const [file, content] of Object.entries(Object.assign(files, changed))) {
      writeFileSync(join(folder, name, file), content);
    }
    symlinkSync(name, join(folder, '..data_tmp'));
    renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
    rmSync(join(folder, `..${generation - 1}`), { recursive: true, force: true });
  };
  update({});
  for (const file of Object.keys(files)) symlinkSync(join('..data', file), join(folder, file));
  return { folder, path: (file) => join(folder, file), update };
}
