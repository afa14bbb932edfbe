import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, tempFolder } from '../support/files.js';
import { commitAll } from './support/checkout.js';
import { output } from './support/programs.js';

const NO_GIT = { PATH: '' };

/** What the build would find in `cwd`. */
async function commitIn(cwd, env) {
  const script = "import('./scripts/commit.js').then(({ findCommit }) => console.log(findCommit()))";
  return (await output(process.execPath, ['--eval', script], { cwd, env })).trim();
}

function sourcesIn(folder) {
  for (const file of ['package.json', '.gitattributes', 'scripts/commit.js']) {
    cpSync(join(ROOT, file), join(folder, file));
  }
  return folder;
}

async function repository() {
  const folder = sourcesIn(tempFolder());
  return { folder, ...(await commitAll(folder)) };
}

test.each([
  ['on a branch', ['status']],
  ['whose branches are packed', ['pack-refs', '--all']],
  ['on no branch, as at a tag', ['checkout', '--detach']],
])('a clone %s knows its commit, with git and without it', async (_what, command) => {
  const { folder, git, commit } = await repository();
  await git(...command);
  expect({ withGit: await commitIn(folder), without: await commitIn(folder, NO_GIT) }).toEqual({
    withGit: commit,
    without: commit,
  });
});

test('a worktree knows its commit, and without git takes it from BUILD_COMMIT', async () => {
  const [{ git, commit }, worktree] = [await repository(), tempFolder()];
  await git('worktree', 'add', '--detach', worktree);
  expect(await commitIn(worktree, { BUILD_COMMIT: 'abcdef0' })).toBe(commit);
  expect(await commitIn(worktree, { ...NO_GIT, BUILD_COMMIT: 'abcdef0' })).toBe('abcdef0');
  expect(await commitIn(worktree, NO_GIT)).toBe('unknown');
});

test('an archive, which npm downloads for a git URL at GitHub, knows its commit', async () => {
  const [{ git, commit }, cwd] = [await repository(), tempFolder()];
  await git('archive', '--output', join(cwd, 'source.tar'), 'HEAD');
  await output('tar', ['xf', 'source.tar'], { cwd });
  expect(await commitIn(cwd)).toBe(commit);
});

test("a copy inside another project does not know, and does not take that project's commit", async () => {
  const { folder } = await repository();
  expect(await commitIn(sourcesIn(join(folder, 'vendor')))).toBe('unknown');
});
