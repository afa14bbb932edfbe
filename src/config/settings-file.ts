import { basename, dirname } from 'node:path';
import { isObject } from '../util/parse-json.ts';
import { fromVariables, give, type Layer } from './layers.ts';
import { Invalid } from './parsers.ts';
import { type ConfigProblems, didYouMean } from './problems.ts';
import { NAMES } from './table.ts';
import { decode, readBytes } from './text-file.ts';

export interface SettingsFile {
  top: Layer;
  accounts: Layer[];
}

/** Reads YAML, JSON or `.env`. Each parser is loaded only for a file that needs it. */
export async function readSettingsFile(path: string, problems: ConfigProblems): Promise<SettingsFile> {
  const text = decode(readBytes(path));
  if (text.trim() === '') problems.warnings.add(`The settings file ${path} is empty.`);
  const looksLikeEnv = /(^|\.)env(\.|$)/i.test(basename(path)) || /^[ \t]*(export +)?\w+ *=/m.test(text);
  if (/\.(ya?ml|json)$/i.test(path) || !looksLikeEnv) {
    const { parseYaml } = await import('./yaml-format.ts');
    return fromDocument(parseYaml(text), path, problems);
  }
  const { parseEnv } = await import('./env-format.ts');
  return { top: fromVariables(parseEnv(text), problems, { name: path, folder: dirname(path) }), accounts: [] };
}

function fromDocument(document: unknown, path: string, problems: ConfigProblems): SettingsFile {
  if (!isObject(document)) throw new Invalid('expected keys with values, such as "subsite: LI"');
  const { accounts, ...top } = document;
  const entries = accounts ?? [];
  if (!Array.isArray(entries) || !entries.every(isObject)) {
    throw new Invalid('expected accounts to be a list, each entry with a name, a listen address and credentials');
  }

  const toLayer = (mapping: Record<string, unknown>, prefix: string, keys: string[]): Layer => {
    const layer: Layer = new Map();
    for (const [key, value] of Object.entries(mapping)) {
      const name = NAMES.find((candidate) => candidate.key === key);
      // A line that lost the space after its colon reads as one key, value and all.
      const shown = key.replace(/[^\w-].*/s, '…');
      const label = `${prefix}${shown} in ${path}`;
      const text = asText(key, value);
      const problem = (what: string): unknown => problems.errors.add(label + what);
      if (!keys.includes(key)) {
        if (name) problem(' holds for the whole sidecar: move it to the top of the file.');
        else problem(` is not a setting.${didYouMean(shown.replace(/^LI_/, ''), [...keys, 'accounts'])}`);
      } else if (text === undefined) problem(': expected a single value.');
      else give(layer, key, { text, label, source: 'file', folder: dirname(path) });
    }
    return layer;
  };
  const topKeys = NAMES.map(({ key }) => key);
  const accountKeys = ['name', ...NAMES.filter(({ setting }) => !setting.global).map(({ key }) => key)];
  return {
    top: toLayer(top, '', topKeys),
    accounts: entries.map((entry, index) => toLayer(entry, `accounts[${index}].`, accountKeys)),
  };
}

/** A value as it would be written in a variable, so that one parser serves every source. */
function asText(key: string, value: unknown): string | undefined {
  const isText = (item: unknown): item is string => typeof item === 'string';
  if (value === null || isText(value)) return value ?? '';
  // Empty text would count as not set, and so bring the default list back.
  if (key === 'retryOn' && Array.isArray(value) && value.length === 0) return 'off';
  if (
    ['subsite', 'allowedHosts', 'noProxy', 'renewOn', 'retryOn', 'rateLimit'].includes(key) &&
    Array.isArray(value) &&
    value.every(isText)
  ) {
    return value.join(',');
  }
  if (key === 'tokenParams' && isObject(value) && Object.values(value).every(isText)) {
    return new URLSearchParams(value as Record<string, string>).toString();
  }
  return undefined;
}
