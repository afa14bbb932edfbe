// Prints Jest's summary of coverage by folder of src/, and the files with the most lines that no test ran.
import { readFileSync } from 'node:fs';
import { dirname, relative } from 'node:path';

const LEAST_COVERED = 8;

const { total: _total, ...byPath } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const files = Object.entries(byPath).map(([path, counts]) => ({ name: relative('.', path), ...counts }));

function share(group, kind) {
  const sum = (field) => group.reduce((all, file) => all + file[kind][field], 0);
  return `${Math.floor((100 * sum('covered')) / (sum('total') || 1))}%`;
}
const print = (name, lines, branches) => console.log(name.padEnd(36) + lines.padStart(6) + branches.padStart(10));
const printGroup = (name, group) => print(name, share(group, 'lines'), share(group, 'branches'));

console.log('\nCoverage inside Jest. What runs only in a sidecar that a test starts as a process counts as not run.');
print('', 'lines', 'branches');
for (const folder of new Set(files.map(({ name }) => dirname(name)))) {
  printGroup(
    `${folder}/`,
    files.filter(({ name }) => dirname(name) === folder),
  );
}
printGroup('all', files);

console.log('\nThe files with the most lines not run:');
const missed = ({ lines }) => lines.total - lines.covered;
for (const file of files.toSorted((a, b) => missed(b) - missed(a)).slice(0, LEAST_COVERED))
  printGroup(file.name, [file]);
