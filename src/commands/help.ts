import { NAMES } from '../settings/table.ts';
import { SIMULATOR_FLAGS } from './simulator-flags.ts';
import { COMMANDS } from './table.ts';

function entry(title: string, text: string, fallback?: string): string {
  const lines = text.match(/\S.{0,73}(?=\s|$)/g) ?? [];
  return [`  ${title}${fallback ? `  (default: ${fallback})` : ''}`, ...lines].join('\n      ');
}

export function help(): string {
  return [
    'li-token-proxy: calls the Legal Intelligence API with a token that it keeps fresh.',
    '',
    'Usage: li-token-proxy [command] [flags]',
    '',
    'Commands',
    ...COMMANDS.map((command) => `  ${command.name.padEnd(11)}${command.help}`),
    '',
    'Settings (flag beats environment beats file; secrets have no flag)',
    entry('--config, LI_CONFIG', 'A settings file: YAML, JSON or .env.'),
    ...NAMES.map((name) =>
      entry(name.secret ? name.variable : `--${name.flag}, ${name.variable}`, name.help, name.setting.default),
    ),
    '',
    'Flags of the simulator',
    ...SIMULATOR_FLAGS.map((flag) => entry(`--${flag.flag}`, flag.help, flag.default)),
    '',
    'Also: --help, --version. Exit codes: 0 done, 1 failed, 2 bad settings.',
  ].join('\n');
}
