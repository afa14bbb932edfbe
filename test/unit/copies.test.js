import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, tempFolder } from '../support/files.js';
import { launch } from '../support/processes.js';

const refresh = (root, ...args) =>
  launch(process.execPath, [join(root, 'config/kubernetes/refresh-copies.js'), ...args]).exited;

test('the copies in the manifests and the chart are up to date', async () => {
  expect(await refresh(ROOT, '--check')).toMatchObject({ stderr: '', code: 0 });
});

const CHART = 'helm/li-token-proxy';

test.each([
  [
    'config/kubernetes/sidecar/patch.yaml',
    [/cpu: \w+/, 'cpu: 777m'],
    ['kubernetes/examples/classic/job.yaml', `${CHART}/values.yaml`],
    'cpu: 777m',
  ],
  [
    'config/prometheus/rules.yaml',
    [/alert: \w+/, 'alert: Changed'],
    ['kubernetes/monitoring/prometheus-rule.yaml', `${CHART}/files/rules.yaml`],
    'alert: Changed',
  ],
  ['config/grafana/dashboard.json', ['"title": "', '"title": "Changed '], [`${CHART}/files/dashboard.json`], 'Changed'],
  [
    'src/config/table.ts',
    ['SETTINGS = {', "SETTINGS = { brandNew: { parse: parse.oneLine, help: 'New.' },"],
    [`${CHART}/files/settings.json`, `${CHART}/values.schema.json`],
    '"brandNew"',
  ],
])('a change to %s is noticed, and carried over', async (source, change, copies, expected) => {
  const root = tempFolder();
  for (const path of ['config', 'src', 'package.json']) cpSync(join(ROOT, path), join(root, path), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'));
  writeFileSync(join(root, source), readFileSync(join(root, source), 'utf8').replace(...change));

  const { code, stderr } = await refresh(root, '--check');
  expect(code).toBe(1);
  await refresh(root);
  for (const copy of copies) {
    expect(stderr).toContain(`${copy} is out of date`);
    const text = readFileSync(join(root, 'config', copy), 'utf8');
    expect(text).toContain(expected);
    expect(text.split('\n')[0]).toContain('config/kubernetes/refresh-copies.js writes');
  }
});
