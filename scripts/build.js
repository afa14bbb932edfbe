// Bundles src/ and its libraries into dist/. With --watch: rebuilds and restarts on every change.
import { spawn } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import * as esbuild from 'esbuild';

// An ESM import of a built-in module reads all its exports, and reading `http.WebSocket` loads undici.
// Through require() only what is used gets loaded.
const requireBuiltins = {
  name: 'require-builtins',
  setup(build) {
    build.onResolve({ filter: /^node:/ }, ({ path, kind }) =>
      kind === 'import-statement' ? { path, namespace: 'builtin' } : { path, external: true },
    );
    build.onLoad({ filter: /./, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = require('${path}')`,
    }));
  },
};

const options = {
  entryPoints: ['src/cli.ts'],
  outdir: 'dist',
  bundle: true,
  // Each dynamic import() becomes a file that is read only when its feature is on.
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 200,
  legalComments: 'none',
  metafile: true,
  logLevel: 'warning',
  banner: { js: "import{createRequire as __cr}from'node:module';const require=__cr(import.meta.url);" },
  plugins: [requireBuiltins],
};

/** The bundle holds other people's code, so their licences travel with it. */
function licences({ inputs }) {
  const folders = Object.keys(inputs).flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []);
  return [...new Set(folders)].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
    return `${name} ${version} (${license})\n\n${file ? readFileSync(`${folder}/${file}`, 'utf8') : ''}`;
  });
}

rmSync('dist', { recursive: true, force: true });
const { metafile } = await esbuild.build(options);
writeFileSync('dist/THIRD-PARTY-LICENSES.txt', licences(metafile).join('\n\n'));
// Keeps dist/ runnable when it is copied on its own, as into the image.
writeFileSync('dist/package.json', '{ "type": "module" }\n');

if (process.argv[2] === '--watch') {
  const context = await esbuild.context(options);
  await context.watch();
  const args = ['--watch', '--watch-preserve-output', 'dist/cli.js', ...process.argv.slice(3)];
  spawn(process.execPath, args, { stdio: 'inherit' }).on('exit', () => context.dispose());
}
