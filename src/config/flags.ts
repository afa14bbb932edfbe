import { parseArgs } from 'node:util';
import { give, type Layer } from './layers.ts';
import { type ConfigProblems, didYouMean } from './problems.ts';
import { NAMES } from './table.ts';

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
export function fromFlags(args: string[], flags: Flag[], problems: ConfigProblems): Layer {
  const layer: Layer = new Map();
  const { tokens } = parseArgs({ args, strict: false, tokens: true });
  for (const [index, token] of tokens.entries()) {
    if (token.kind === 'positional') {
      const before = tokens[index - 1];
      if (before?.kind === 'option' && !before.inlineValue) continue;
      problems.errors.add(`Argument ${token.index + 1} after the command belongs to no flag.`);
    } else if (token.kind === 'option') {
      const label = token.rawName;
      const known = flags.find(({ flag }) => flag === token.name);
      const next = tokens[index + 1];
      const text = token.value ?? (next?.kind === 'positional' ? next.value : known?.isSwitch ? 'true' : undefined);
      const spellings = flags.map(({ flag }) => `--${flag}`);
      if (!known) problems.errors.add(`${label} is not a flag of this command.${didYouMean(label, spellings)}`);
      else if (known.refusal) problems.errors.add(`${label} is not a flag: ${known.refusal}.`);
      else if (text === undefined) problems.errors.add(`${label} needs a value.`);
      else give(layer, known.key, { text, label, source: 'flag' });
    }
  }
  return layer;
}
