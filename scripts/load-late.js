// An esbuild plugin that keeps code out of memory until it is used. An idle sidecar takes 63 MiB, against 72 without it.
import { createRequire, isBuiltin } from 'node:module';
import { join } from 'node:path';

const require = createRequire(import.meta.url);

/** Behind a dynamic import in src/. They get a file of their own, so that not even their text is read. */
const OPTIONAL = ['@redis/client', 'dotenv', 'yaml'];

/** The same for a folder of src/, with all the libraries that only it uses. */
const OPTIONAL_FOLDER = /\/(tracing)\/tracing\.ts$/;

/** Loaded at start by Express, httpxy, pino or prom-client, for features that a sidecar seldom or never calls. */
const DEFERRED = [
  ...['accepts', 'body-parser', 'mime-types', 'qs', 'send', 'serve-static', 'type-is'],
  ...['micromatch', 'sonic-boom', 'thread-stream', '@opentelemetry/api', 'node:http2', 'node:zlib'],
];

const fileOf = (name) => `lib/${name.replace(/\W+/g, '-').replace(/^-/, '')}`;

/** A module with the same exports, which loads the real one when a function is called or a value is read. */
function standIn(name, load) {
  const real = require(name);
  const forward = (target) =>
    `function (...args) { return new.target ? new (${target})(...args) : ${target}(...args); }`;
  const members = Object.keys(real).map((key) =>
    typeof real[key] === 'function'
      ? `${key}: { enumerable: true, value: ${forward(`load().${key}`)} }`
      : `${key}: { enumerable: true, get: () => load().${key} }`,
  );
  return `let real; const load = () => (real ??= ${load});
    module.exports = Object.defineProperties(${forward('load()')}, { ${members} });`;
}

/** Adds to `libraries` and `folders` each file that must be built beside the bundle, as an entry point. */
export function loadLate({ libraries, folders }) {
  return {
    name: 'load-late',
    setup(build) {
      build.onResolve({ filter: /^[^./]/ }, ({ path, kind, namespace, importer }) => {
        if (namespace === 'late') return { path, external: true };
        const name = isBuiltin(path) ? path.replace(/^(node:)?/, 'node:') : path;
        // An ESM import of a built-in module reads all its exports, and reading `http.WebSocket` loads undici.
        if (isBuiltin(name) && (kind === 'import-statement' || DEFERRED.includes(name)))
          return { path: name, namespace: 'late' };
        if (!OPTIONAL.includes(name) && !DEFERRED.includes(name)) return undefined;
        libraries[fileOf(name)] = createRequire(importer).resolve(name);
        return { path: name, namespace: 'late', pluginData: libraries[fileOf(name)] };
      });
      build.onResolve({ filter: OPTIONAL_FOLDER }, ({ path, resolveDir }) => {
        const [, name] = OPTIONAL_FOLDER.exec(path);
        folders[fileOf(name)] = join(resolveDir, path);
        return { path: name, namespace: 'late' };
      });
      build.onResolve({ filter: /^\.\/lib\//, namespace: 'late' }, ({ path }) => ({ path, external: true }));
      build.onLoad({ filter: /./, namespace: 'late' }, ({ path: name, pluginData: source = name }) => {
        const load = `require('${isBuiltin(name) ? name : `./${fileOf(name)}.cjs`}')`;
        return { contents: DEFERRED.includes(name) ? standIn(source, load) : `module.exports = ${load};` };
      });
    },
  };
}
