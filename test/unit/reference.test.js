// Holds the manual to the code. `npm run docs` rewrites the tables.
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { COMMANDS } from '../../src/commands/table.ts';
import { ENTRIES, NAMES } from '../../src/config/table.ts';
import { Metrics } from '../../src/telemetry/metrics.ts';
import { formatDuration } from '../../src/util/duration.ts';
import { LIMITS } from '../../src/util/limits.ts';
import { PROBLEMS } from '../../src/util/problem.ts';
import { ROOT } from '../support/files.js';

const code = (text) => (text ? `\`${text}\`` : '');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const PAGES = [
  'README.md',
  'test/bench/README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const METRICS = new Metrics().registry.getMetricsAsArray();

const ALERTS = read('config/prometheus/rules.yaml')
  .toLowerCase()
  .match(/(?<=- alert: )\w+/g);

const TABLES = [
  ['start', 'commands', ['command', 'does'], COMMANDS.map(({ name, help }) => [code(name), help])],
  [
    'settings',
    'settings',
    ['variable', 'default', 'meaning'],
    // A setting shares its row with the twin that names a file.
    ENTRIES.map(([, setting]) => {
      const names = NAMES.filter((name) => name.setting === setting);
      const variables = names.map(({ variable }) => code(variable)).join(', ');
      return [variables + (setting.global ? ' †' : ''), code(setting.default), names[0].help];
    }),
  ],
  [
    'troubleshooting',
    'errors',
    ['code', 'status', 'cause', 'fix'],
    Object.entries(PROBLEMS).map(([name, { status, otherStatuses = [], when, remedy }]) => [
      `<a id="${name}"></a>${code(name)}`,
      [status, ...otherStatuses].sort().join(', '),
      when,
      remedy,
    ]),
  ],
  [
    'monitoring',
    'metrics',
    ['metric', 'type', 'meaning'],
    METRICS.map(({ name, type, labelNames, help }) => [
      code(name + (labelNames.length > 0 ? `{${labelNames}}` : '')),
      type,
      help,
    ]),
  ],
];

test.each(TABLES)('docs/%s.md has the table of %s as the code has it', (page, name, titles, rows) => {
  const table = [titles, titles.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |\n`).join('');
  const place = new RegExp(`(?<=<!-- ${name}: written by npm run docs -->\n)(\\|.*\n)*`);
  const path = `docs/${page}.md`;
  if (process.env.WRITE_DOCS)
    writeFileSync(
      join(ROOT, path),
      read(path).replace(place, () => table),
    );
  expect(place.exec(read(path))?.[0]).toBe(table);
});

test('the table of limits has the values of the code', () => {
  const size = (bytes) => (bytes >= 2 ** 20 ? `${bytes / 2 ** 20} MiB` : `${bytes / 1024} KiB`);
  const written = Object.entries(LIMITS).map(([name, value]) => {
    if (['requestsInFlight', 'appConnections'].includes(name)) return value.toLocaleString('en');
    return name.includes('Bytes') ? size(value) : formatDuration(value);
  });
  const rows = read('docs/security.md').split('## Limits')[1].match(/^\|.*/gm).slice(2);
  expect(rows.map((row) => row.split('|')[2].trim())).toEqual(written);
});

test('the settings are named by the one rule that the manual gives', () => {
  const spellings = ({ key, flag, variable }) => [
    key.toLowerCase(),
    flag.replaceAll('-', ''),
    variable.replace(/^LI_|_/g, '').toLowerCase(),
  ];
  expect(NAMES.filter((name) => new Set(spellings(name)).size > 1)).toEqual([]);
});

test.each(PAGES)('%s names only real settings and metrics', (page) => {
  const known = [
    ...NAMES.map(({ variable }) => variable),
    'LI_CONFIG',
    'LI_ENDPOINT',
    'LI_PORT',
    ...METRICS.map(({ name }) => name),
  ];
  const named = read(page).match(/\bLI_[A-Z_]+|li_proxy_\w+/g) ?? [];
  expect(named.filter((name) => !known.includes(name.replace(/_(bucket|count|sum)$/, '')))).toEqual([]);
});

describe('links', () => {
  /** The headings as GitHub turns them into anchors, and the anchors that are written out. */
  function anchorsOf(page) {
    const prose = read(page).replace(/^```.*?^```/gms, '');
    const headings = (prose.match(/(?<=^#+ ).*/gm) ?? []).map((title) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
    return [...headings, ...(prose.match(/(?<=<a id=")[^"]+/g) ?? [])];
  }

  /** `link` starts from the root of the repository. */
  function isDead(link) {
    const [path, anchor] = link.split('#');
    return !existsSync(join(ROOT, path)) || (anchor !== undefined && !anchorsOf(path).includes(anchor));
  }

  test.each(PAGES)('in %s lead to a file and an anchor that exist', (page) => {
    const links = read(page).match(/(?<=\]\()(?!http)[^)]+/g) ?? [];
    const fromRoot = (link) => (link.startsWith('#') ? page + link : join(dirname(page), link));
    expect(links.map(fromRoot).filter(isDead)).toEqual([]);
  });

  test('to the manual do so too in the source, the configuration, the scripts and the tests', () => {
    const files = [
      ...['.ci', '.github', 'config', 'scripts', 'src', 'test'].flatMap((folder) =>
        readdirSync(join(ROOT, folder), { recursive: true }).map((name) => join(folder, name)),
      ),
      'Dockerfile',
      'docker-compose.yml',
    ].filter((path) => statSync(join(ROOT, path)).isFile());
    const links = files.flatMap((file) =>
      (read(file).match(/\bdocs\/[\w/-]+\.md(#[\w-]+)?/g) ?? []).map((link) => ({ file, link })),
    );
    expect(links.length).toBeGreaterThan(ALERTS.length);
    expect(links.filter(({ link }) => isDead(link))).toEqual([]);
  });

  test('to each error code and each alert lead to the troubleshooting page', () => {
    expect(anchorsOf('docs/troubleshooting.md')).toEqual(expect.arrayContaining([...Object.keys(PROBLEMS), ...ALERTS]));
  });

  test('in rules that are already deployed lead on from docs/alerts.md', () => {
    const leadsOn = (alert) =>
      new RegExp(`<a id="${alert}"></a>.*\\(troubleshooting\\.md#${alert}\\)`).test(read('docs/alerts.md'));
    expect(ALERTS.filter((alert) => !leadsOn(alert))).toEqual([]);
  });
});
