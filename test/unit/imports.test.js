import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

const SRC = fileURLToPath(new URL('../../src', import.meta.url));

/** A file at the top of src/ counts as a folder of its own. */
const folderOf = (path) => path.split(sep)[0];

/** The other folders that each folder imports. Unlike the linter's rule on cycles, this counts types too. */
function importsByFolder() {
  const imports = new Map();
  for (const file of readdirSync(SRC, { recursive: true }).filter((name) => name.endsWith('.ts'))) {
    const targets = imports.get(folderOf(file)) ?? new Set();
    for (const [, path] of readFileSync(join(SRC, file), 'utf8').matchAll(/(?:from |import[ (])'(\.[^']+\.ts)'/g)) {
      targets.add(folderOf(join(dirname(file), path)));
    }
    targets.delete(folderOf(file));
    imports.set(folderOf(file), targets);
  }
  return imports;
}

/** The shortest chain of imports that leads from a folder back to it, in a list that is empty if there is none. */
function circleFrom(start, imports) {
  const chains = new Map([[start, start]]);
  for (const [folder, chain] of chains) {
    for (const next of imports.get(folder)) {
      if (next === start) return [`${chain} -> ${next}`];
      if (!chains.has(next)) chains.set(next, `${chain} -> ${next}`);
    }
  }
  return [];
}

test('no folder of src/ imports one that imports it, directly or by way of others', () => {
  const imports = importsByFolder();
  expect(imports.get('proxy')).toContain('queue');
  expect([...imports.keys()].flatMap((folder) => circleFrom(folder, imports))).toEqual([]);
});
