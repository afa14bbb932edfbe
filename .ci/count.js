// Adds up Jest's JSON reports. A test file that could not run counts as one failure.
import { readFileSync } from 'node:fs';

const reports = process.argv.slice(2).map((path) => JSON.parse(readFileSync(path, 'utf8')));
const sum = (field) => reports.reduce((total, report) => total + report[field], 0);
const failed = sum('numFailedTests') + sum('numRuntimeErrorTestSuites');
console.log(`\n${sum('numPassedTests')} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
