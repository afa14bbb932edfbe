import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../support/files.js';
import { output } from './programs.js';

/** Copies the working tree as a clone would have it: nothing built, nothing installed. */
export async function copyCheckout(folder) {
  const files = await output('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    env: process.env,
  });
  for (const file of files.split('\0').filter((each) => each && existsSync(join(ROOT, each)))) {
    cpSync(join(ROOT, file), join(folder, file));
  }
  return folder;
}
