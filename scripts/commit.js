// Finds the commit that is being built. It never looks above this folder, where another project's repository may be.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

/** `git archive` fills this in, as .gitattributes asks. For a git URL at GitHub, npm downloads such an archive. */
const ARCHIVED = '$Format:%H$';

const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8').trim() : '');
const fromGit = () => spawnSync('git', ['--git-dir=.git', 'rev-parse', 'HEAD'], { encoding: 'utf8' }).stdout?.trim();

/** The image's builder has no git, and of .git only the files that .dockerignore lets through. */
function fromFiles() {
  const head = read('.git/HEAD');
  const [, branch] = head.split('ref: ');
  if (!branch) return head;
  const packed = read('.git/packed-refs').split('\n');
  return read(`.git/${branch}`) || packed.find((line) => line.endsWith(` ${branch}`))?.split(' ')[0];
}

/** The first 12 digits of the commit, or "unknown". */
export function findCommit() {
  // An archive comes first, since its files may have been committed to another repository.
  const candidates = [ARCHIVED, fromGit(), fromFiles(), process.env.BUILD_COMMIT];
  return candidates.find((text) => /^[0-9a-f]{7,64}$/.test(text))?.slice(0, 12) ?? 'unknown';
}
