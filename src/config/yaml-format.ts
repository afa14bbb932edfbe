import { isMap, isScalar, LineCounter, parseAllDocuments, Scalar, visit } from 'yaml';
import { Invalid } from './parsers.ts';
import { NAMES } from './table.ts';
import { refuseUndecoded } from './text-file.ts';

/** What pasting from a web page or another tool leaves behind, and the parser has no good words for. */
const STRAYS: [RegExp, string][] = [
  [/\u00a0/, 'a no-break space'],
  [/^\s*```/, 'a Markdown fence'],
  [/^\s*\/[/*]/, 'a comment that does not start with #'],
  [/\{[{%]|\$\{|<%|%\w+%/, 'a placeholder: variables and templates are not expanded'],
  [/:\s+[!&%@`|>,\]}]\S/, 'a value that starts with a sign such as ! & % @ | or > needs quotes'],
];

/** The library searches the whole document for each one's anchor. */
const MAX_ALIASES = 1000;

/** YAML or JSON, with every scalar but null as the text that was written: a secret `0123` stays `0123`. */
export function parseYaml(text: string): unknown {
  const lineCounter = new LineCounter();
  // The library's own check of keys, and its quoting of lines, each take time in the square of the length.
  const options = { lineCounter, merge: true, logLevel: 'silent', uniqueKeys: false, prettyErrors: false } as const;
  const documents = [...parseAllDocuments(text, options)];
  const [document, second] = documents.filter(
    ({ contents }) => contents && !(isScalar(contents) && contents.value === null),
  );
  if (second) throw new Invalid('expected one YAML document, and found a second after ---');

  const notValid = (position: number, cause: string): Invalid => {
    const { line, col } = lineCounter.linePos(position);
    const source = text.split('\n')[line - 1] ?? '';
    refuseUndecoded(source.replace(/(^|\s)#.*/, ''), line);
    const what = STRAYS.find(([pattern]) => pattern.test(source))?.[1] ?? cause;
    return new Invalid(`not valid YAML or JSON at line ${line}, column ${col} (${what}); check indentation and quotes`);
  };
  // Only the code is shown: the library's message may quote the secret.
  const [error] = documents.flatMap(({ errors, warnings }) => [...errors, ...warnings]);
  if (error) throw notValid(error.pos[0], error.code.toLowerCase().replaceAll('_', ' '));
  if (!document) return {};

  const lineOf = ({ range }: Scalar): number => lineCounter.linePos(range?.[0] ?? 0).line;
  let aliases = 0;
  visit(document, {
    Alias() {
      if (++aliases > MAX_ALIASES) throw new Invalid(`expected at most ${MAX_ALIASES} aliases (*)`);
    },
    Map(_role, { items }) {
      const seen = new Set<unknown>();
      for (const key of items.map((pair) => pair.key).filter(isScalar)) {
        if (seen.has(key.value)) throw notValid(key.range?.[0] ?? 0, 'duplicate key');
        seen.add(key.value);
      }
    },
    Scalar(role, node) {
      refuseUndecoded(node.source ?? '', lineOf(node));
      if (role !== 'key' && node.value !== null) node.value = node.source ?? node.value;
    },
    Pair(_role, pair) {
      const { key, value } = pair;
      if (!isScalar(key)) return;
      const written = /^ *: +(.{0,2})/.exec(text.slice(key.range?.[1]))?.[1] ?? '';
      // YAML takes {{ name }} for a mapping. As text, it is refused as the placeholder that it is.
      if (isMap(value) && written.startsWith('{{'))
        pair.value = new Scalar(text.slice(...(value.range?.slice(0, 2) ?? [])));
      // An anchor, a tag or a comment would swallow the value, and without its access key the sidecar serves anyone.
      const isSecret = NAMES.some((name) => name.secret && name.key === key.value);
      if (isScalar(value) && value.source === '' && (isSecret ? /^[&!#]\S/ : /^&/).test(written)) {
        throw new Invalid(
          `${isSecret ? `${key.value} at ` : ''}line ${lineOf(key)}: a value that starts with ${written[0]} needs quotes`,
        );
      }
    },
  });
  try {
    return document.toJS();
  } catch {
    throw new Invalid('an alias (*) cannot be resolved; put a value that starts with * in quotes');
  }
}
