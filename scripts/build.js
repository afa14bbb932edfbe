// Bundles src/ and its libraries into dist/. With --watch: rebuilds and restarts on every change.
import { spawn } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import * as esbuild from 'esbuild';
import { findCommit } from './commit.js';
import { writeContents } from './contents.js';
import { loadLate } from './load-late.js';

const commit = findCommit();
const common = {
  outdir: 'dist',
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 200,
  legalComments: 'none',
  define: { BUILD_COMMIT: JSON.stringify(commit) },
  // debug takes this where it finds it, and the development tools bring it. The bundle must not vary with them.
  external: ['supports-color'],
  metafile: true,
  logLevel: 'warning',
};
const late = { libraries: {}, folders: {} };
const main = {
  ...common,
  entryPoints: ['src/cli.ts'],
  format: 'esm',
  banner: { js: "import{createRequire as __cr}from'node:module';const require=__cr(import.meta.url);" },
  plugins: [loadLate(late)],
};
const beside = { ...common, format: 'cjs', outExtension: { '.js': '.cjs' } };
const libraries = { ...beside, entryPoints: late.libraries };
const folders = {
  ...beside,
  entryPoints: late.folders,
  // From a package's ES modules, the parts that are not used can be left out.
  mainFields: ['module', 'main'],
  // An `import('http')` would load undici, and the `require` that takes its place does not.
  supported: { 'dynamic-import': false },
  // OpenTelemetry's exporter would read the OTEL_* variables again, and use a header or a file that was found bad.
  define: { ...common.define, 'process.env': '{}' },
};

rmSync('dist', { recursive: true, force: true });
// The first build finds the entry points of the others.
const builds = [await esbuild.build(main), ...(await Promise.all([libraries, folders].map(esbuild.build)))];
// esbuild escapes strings, but not regular expressions. One wide character doubles the source in V8's memory.
const wide = /[^\p{ASCII}]/u.exec(readFileSync('dist/cli.js', 'utf8'));
if (wide) throw new Error(`Write the "${wide[0]}" in a regular expression as a \\u escape.`);
writeContents(builds, commit);

if (process.argv[2] === '--watch') {
  const contexts = await Promise.all([main, folders].map(esbuild.context));
  for (const context of contexts) await context.watch();
  const args = ['--watch', '--watch-preserve-output', 'dist/cli.js', ...process.argv.slice(3)];
  spawn(process.execPath, args, { stdio: 'inherit' }).on('exit', () => {
    for (const context of contexts) context.dispose();
  });
}
