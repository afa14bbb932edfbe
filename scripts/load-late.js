// An esbuild plugin that gives each optional feature a file of its own, which is read only when the feature is used.
import { createRequire, isBuiltin } from 'node:module';
import { join } from 'node:path';

/** Behind a dynamic import in src/. They get a file of their own, so that not even their text is read. */
const OPTIONAL = ['@redis/client', 'dotenv', 'yaml'];

/** The same for a folder of src/, with the libraries that it uses. It gets its own copy of each class that it imports, so `instanceof` does not work there on the main file's objects. */
const OPTIONAL_FOLDER = /\/(tracing)\/tracing\.ts$/;

const fileOf = (name) => `lib/${name.replace(/\W+/g, '-').replace(/^-/, '')}`;

/** Adds to `libraries` and `folders` each file that must be built beside the bundle, as an entry point. */
export function loadLate({ libraries, folders }) {
  return {
    name: 'load-late',
    setup(build) {
      build.onResolve({ filter: /^[^./]/ }, ({ path, kind, namespace, importer }) => {
        if (namespace === 'late') return { path, external: true };
        // An ESM import of a built-in module reads all its exports, and reading `http.WebSocket` loads undici.
        if (isBuiltin(path) && kind === 'import-statement') return { path, namespace: 'late' };
        if (!OPTIONAL.includes(path)) return undefined;
        libraries[fileOf(path)] = createRequire(importer).resolve(path);
        return { path, namespace: 'late' };
      });
      build.onResolve({ filter: OPTIONAL_FOLDER }, ({ path, resolveDir }) => {
        const [, name] = OPTIONAL_FOLDER.exec(path);
        folders[fileOf(name)] = join(resolveDir, path);
        return { path: name, namespace: 'late' };
      });
      build.onResolve({ filter: /^\.\/lib\//, namespace: 'late' }, ({ path }) => ({ path, external: true }));
      build.onLoad({ filter: /./, namespace: 'late' }, ({ path }) => ({
        contents: `module.exports = require('${isBuiltin(path) ? path : `./${fileOf(path)}.cjs`}');`,
      }));
    },
  };
}
