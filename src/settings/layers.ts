import { parseArgs } from 'node:util';
import { distance } from 'fastest-levenshtein';
import { NAMES } from './table.ts';

export type Environment = Record<string, string | undefined>;

/** One setting as the user wrote it. */
export interface Given {
  text: string;
  /** How messages name it: `--listen`, `LI_LISTEN`, `listen in li.yaml`. */
  label: string;
  source: 'flag' | 'environment' | 'file' | 'default';
  /** Where a relative path starts from, if not the working directory. */
  folder?: string;
}

/** What one source says, by key. */
export type Layer = Map<string, Given>;

/** Collects what is wrong, so that all of it is reported at once. */
export class Findings {
  readonly problems = new Set<string>();
  readonly warnings = new Set<string>();
  /** From a real variable to the one that looks like a misspelling of it. */
  readonly misspellings = new Map<string, string>();
  /** From the full path of each file that is read to the setting that names it. */
  readonly filesRead = new Map<string, string>();
  /** What seems to be missing may then well be in the file. */
  isFileUnread = false;
}

const VARIABLES = [...NAMES.map((name) => name.variable), 'LI_CONFIG'];

/** The candidate within two typing errors of `word`, ignoring case and separators. */
function nearMiss(word: string, candidates: string[]): string | undefined {
  const fold = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  const gap = (candidate: string): number => distance(fold(word), fold(candidate));
  return candidates.filter((candidate) => gap(candidate) <= 2).sort((a, b) => gap(a) - gap(b))[0];
}

export function didYouMean(word: string, candidates: string[]): string {
  const meant = nearMiss(word, candidates);
  return meant ? ` Did you mean ${meant}?` : '';
}

/** An empty value counts as unset. */
export function give(layer: Layer, key: string, given: Given): void {
  const text = given.text.trim();
  if (text !== '') layer.set(key, { ...given, text });
}

export function isKnownVariable(variable: string): boolean {
  return VARIABLES.includes(variable);
}

/** Apps and Kubernetes share the `LI_` prefix, so an unknown variable is no error. */
export function fromVariables(env: Environment, findings: Findings, file?: { name: string; folder: string }): Layer {
  const layer: Layer = new Map();
  for (const { key, variable, setting } of [...NAMES, { key: 'config', variable: 'LI_CONFIG', setting: undefined }]) {
    // As in curl, the lower-case form of a proxy variable wins.
    const spelling = setting?.variable && env[variable.toLowerCase()] ? variable.toLowerCase() : variable;
    const label = file ? `${spelling} in ${file.name}` : spelling;
    give(layer, key, { text: env[spelling] ?? '', label, source: file ? 'file' : 'environment', folder: file?.folder });
  }
  for (const variable of Object.keys(env).filter((name) => /^li_/i.test(name) && !isKnownVariable(name))) {
    const meant = nearMiss(variable, VARIABLES);
    if (!meant) continue;
    findings.misspellings.set(meant, variable);
    findings.warnings.add(`${variable} is not a setting and is ignored. Did you mean ${meant}?`);
  }
  return layer;
}

export interface Flag {
  key: string;
  flag: string;
  /** May stand alone, meaning true. */
  isSwitch?: boolean;
  /** Why it cannot be given as a flag. */
  refusal?: string;
}

export const SETTING_FLAGS: Flag[] = [
  { key: 'config', flag: 'config' },
  ...NAMES.map(({ key, flag, variable, secret, setting }) => ({
    key,
    flag,
    isSwitch: setting.default === 'false',
    refusal: secret ? `a secret would show in the process list. Set ${variable} instead` : undefined,
  })),
];

/** No message quotes a stray value: it may be a secret. */
export function fromFlags(args: string[], flags: Flag[], findings: Findings): Layer {
  const layer: Layer = new Map();
  const { tokens } = parseArgs({ args, strict: false, tokens: true });
  for (const [index, token] of tokens.entries()) {
    if (token.kind === 'positional') {
      const before = tokens[index - 1];
      if (before?.kind === 'option' && !before.inlineValue) continue;
      findings.problems.add(`Argument ${token.index + 1} after the command belongs to no flag.`);
    } else if (token.kind === 'option') {
      const label = token.rawName;
      const known = flags.find(({ flag }) => flag === token.name);
      const next = tokens[index + 1];
      const text = token.value ?? (next?.kind === 'positional' ? next.value : known?.isSwitch ? 'true' : undefined);
      const spellings = flags.map(({ flag }) => `--${flag}`);
      if (!known) findings.problems.add(`${label} is not a flag of this command.${didYouMean(label, spellings)}`);
      else if (known.refusal) findings.problems.add(`${label} is not a flag: ${known.refusal}.`);
      else if (text === undefined) findings.problems.add(`${label} needs a value.`);
      else give(layer, known.key, { text, label, source: 'flag' });
    }
  }
  return layer;
}
