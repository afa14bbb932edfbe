import { type ConfigProblems, fold, nearMiss } from './problems.ts';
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

const VARIABLES = [...NAMES.map((name) => name.variable), 'LI_CONFIG'];
const ADDED_LATER = NAMES.filter(({ setting }) => setting.addedLater).map((name) => name.variable);

/** An empty value counts as unset. */
export function give(layer: Layer, key: string, given: Given): void {
  const text = given.text.trim();
  if (text !== '') layer.set(key, { ...given, text });
}

/**
 * Whether a variable in a file is a setting, or must be a misspelling of one. Apps share the `LI_` prefix, and a new
 * setting may not make their files invalid: `LI_RETRY_MS` stays the app's, although it is close to `LI_RETRY_ON`.
 */
export function isMeantForSidecar(name: string): boolean {
  const meant = nearMiss(name, VARIABLES);
  return meant !== undefined && (!ADDED_LATER.includes(meant) || fold(name) === fold(meant));
}

/** A misspelt name is an error in a file, which was handed to the sidecar. Otherwise a near miss draws a warning. */
export function fromVariables(
  env: Environment,
  problems: ConfigProblems,
  file?: { name: string; folder: string },
): Layer {
  const layer: Layer = new Map();
  const labelFor = (name: string): string => (file ? `${name} in ${file.name}` : name);
  for (const { key, variable, setting } of [...NAMES, { key: 'config', variable: 'LI_CONFIG', setting: undefined }]) {
    // As in curl, the lower-case form of a proxy variable wins.
    const spelling = setting?.variable && env[variable.toLowerCase()] ? variable.toLowerCase() : variable;
    const label = labelFor(spelling);
    give(layer, key, { text: env[spelling] ?? '', label, source: file ? 'file' : 'environment', folder: file?.folder });
  }
  for (const variable of Object.keys(env).filter((name) => /^li_/i.test(name) && !VARIABLES.includes(name))) {
    const meant = nearMiss(variable, VARIABLES);
    if (!meant) continue;
    problems.misspellings.set(meant, variable);
    const label = labelFor(variable);
    if (file && isMeantForSidecar(variable)) problems.errors.add(`${label} is not a setting. Did you mean ${meant}?`);
    else problems.warnings.add(`${label} is not a setting and is ignored. Did you mean ${meant}?`);
  }
  return layer;
}
