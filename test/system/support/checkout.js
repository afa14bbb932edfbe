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

/** Makes `cwd` a repository with one commit. Resolves to that commit as a build gives it, and a way to run git there. */
export async function commitAll(cwd) {
  const git = (...args) =>
    output('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], { cwd });
  await git('init');
  // A copy holds only what the checkout tracks or would track.
  await git('add', '--force', '.');
  await git('commit', '--message', 'All');
  return { git, commit: (await git('rev-parse', 'HEAD')).slice(0, 12) };
}
