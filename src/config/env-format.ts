import dotenv from 'dotenv';
import { isMeantForSidecar } from './layers.ts';
import { Invalid } from './parsers.ts';
import { refuseUndecoded } from './text-file.ts';

/** dotenv passes over what it cannot read. For the sidecar's own variables that is an error. */
export function parseEnv(text: string): Record<string, string> {
  const seen = new Set<string>();
  for (const [index, line] of text.split('\n').entries()) {
    if (!/^[\s\uFFFD]*(\w+[\s\uFFFD]+|\$env:)?(li_\w|https_proxy)/i.test(line)) continue;
    const [, name = '', value] = /^\s*(?:export\s+)?(\w+)\s*(?:=|:\s)(.*)$/.exec(line) ?? [];
    if (name && !isMeantForSidecar(name)) continue;
    // What dotenv makes of the line is without its comment.
    refuseUndecoded(Object.values(parse(line))[0] ?? line, index + 1);
    const fault = seen.has(name) ? `sets ${name} a second time` : faultIn(value);
    if (fault) throw new Invalid(`line ${index + 1} ${fault}`);
    seen.add(name);
  }
  return parse(text);
}

/** dotenv's other parser is a regular expression that stalls on a long run of spaces or of empty lines. */
function parse(text: string): Record<string, string> {
  return dotenv.parse(text, { fast: true });
}

function faultIn(value: string | undefined): string | undefined {
  if (value === undefined) return 'is not of the form NAME=value';
  if (/^\s*["'`]/.test(value)) {
    return /^\s*(["'`]).*\1\s*(#.*)?$/s.test(value) ? undefined : 'has a quote that does not close at its end';
  }
  // A shell keeps such a # in the value, and dotenv cuts the value off there.
  return /^([^#]*[^#\s])?#/.test(value) ? 'has a # inside a value; put the value in quotes' : undefined;
}
