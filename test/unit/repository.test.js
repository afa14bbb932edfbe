import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { ROOT } from '../support/files.js';

const read = (...path) => readFileSync(join(ROOT, ...path), 'utf8');

test("the base images that Dependabot watches are the Dockerfile's", () => {
  const { directory } = parse(read('.github/dependabot.yml')).updates.find(
    (update) => update['package-ecosystem'] === 'docker',
  );
  const watched = read(directory, 'Dockerfile').match(/(?<=^FROM )\S+/gm);
  expect(watched).toHaveLength(2);
  expect(read('Dockerfile').match(/(?<=^ARG \w+_IMAGE=)\S+/gm)).toEqual(watched);
});
