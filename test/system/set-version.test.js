import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, tempFolder } from '../support/files.js';
import { commitAll, copyCheckout } from './support/checkout.js';
import { output, readSource } from './support/programs.js';

const { version } = JSON.parse(readSource('package.json'));
const check = (cwd) => output(process.execPath, ['scripts/set-version.js', '--check'], { cwd });

test("the charts and the manual name the package's version", async () => {
  expect(await check(ROOT)).toBe('');
});

test('one command sets the version wherever it is to be copied, and another sets it back', async () => {
  const cwd = await copyCheckout(tempFolder());
  appendFileSync(join(cwd, 'docs/start.md'), `Since ${version}, this is so.\n`);
  const { git } = await commitAll(cwd);
  const setVersion = (to, ...flags) => output('npm', ['version', to, '--no-git-tag-version', ...flags], { cwd });

  await setVersion('9.8.7-rc.1');
  const left = await git('grep', '--fixed-strings', version, '--', 'README.md', 'docs', 'config');
  expect(left).toContain(`Since ${version}, this is so.`);
  expect(left.split('\n').filter((line) => /^config|[:-] ?\d+\.\d+\.\d+/.test(line))).toEqual([]);
  expect(await git('diff', 'docs/start.md')).toContain('li-token-proxy-9.8.7-rc.1-offline.tgz');

  await setVersion(version, '--ignore-scripts');
  await expect(check(cwd)).rejects.toThrow(/Chart\.yaml does not name version/);
  await output('npm', ['run', 'version'], { cwd });
  expect(await git('status', '--porcelain')).toBe('');
});
