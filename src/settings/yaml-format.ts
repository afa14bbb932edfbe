import { LineCounter, parseAllDocuments, visit } from 'yaml';
import { Invalid } from './parsers.ts';

/** What pasting from a web page or another tool leaves behind, and the parser has no good words for. */
const STRAYS: [RegExp, string][] = [
  [/\u00a0/, 'a no-break space'],
  [/^\s*```/, 'a Markdown fence'],
  [/^\s*\/[/*]/, 'a comment that does not start with #'],
];

/** YAML or JSON, with every scalar but null as the text that was written: a secret `0123` stays `0123`. */
export function parseYaml(text: string): unknown {
  const lineCounter = new LineCounter();
  const documents = parseAllDocuments(text, { lineCounter, merge: true, logLevel: 'silent' });
  const [document, second] = [...documents].filter(({ contents }) => contents && contents.toString() !== 'null');
  if (second) throw new Invalid('expected one YAML document, and found a second after ---');

  // Only the code is shown: the library's message quotes the line, which may hold the secret.
  const [error] = [...documents].flatMap(({ errors, warnings }) => [...errors, ...warnings]);
  if (error) {
    const { line, col } = lineCounter.linePos(error.pos[0]);
    const source = text.split('\n')[line - 1] ?? '';
    const what = STRAYS.find(([pattern]) => pattern.test(source))?.[1] ?? error.code.toLowerCase().replaceAll('_', ' ');
    throw new Invalid(`not valid YAML or JSON at line ${line}, column ${col} (${what}); check indentation and quotes`);
  }
  if (!document) return {};

  visit(document, {
    Scalar(role, node) {
      if (role !== 'key' && node.value !== null) node.value = node.source;
    },
  });
  try {
    return document.toJS();
  } catch {
    throw new Invalid('an alias (*) cannot be resolved; put a value that starts with * in quotes');
  }
}
