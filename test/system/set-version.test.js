import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { ROOT, tempFolder } from '../support/files.js';
import { commitAll, copyCheckout } from './support/checkout.js';
import { output, readSource } from './support/programs.js';

const NEXT = '9.8.7-rc.1';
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

  await setVersion(NEXT);
  const read = (path) => readFileSync(join(cwd, path), 'utf8');
  expect(parse(read('config/helm/li-token-proxy/Chart.yaml'))).toMatchObject({ version: NEXT, appVersion: NEXT });
  expect(parse(read('config/helm/example/Chart.yaml')).dependencies).toMatchObject([{ version: NEXT }]);
  for (const place of ['push your-registry/li-token-proxy:', ' version: ', 'newTag: ']) {
    expect(read('docs/kubernetes.md')).toContain(`${place}${NEXT}\n`);
  }
  expect(read('docs/start.md')).toContain(`li-token-proxy-${NEXT}-offline.tgz`);
  expect(read('docs/start.md')).toContain(`Since ${version}, this is so.`);

  await setVersion(version, '--ignore-scripts');
  await expect(check(cwd)).rejects.toThrow(/Chart\.yaml does not name version/);
  await output('npm', ['run', 'version'], { cwd });
  expect(await git('status', '--porcelain')).toBe('');
});
