import { flagOf, NAMES } from '../config/table.ts';
import { COMMANDS, type Command } from './table.ts';

const EXIT_CODES = 'Exit codes: 0 done, 1 failed, 2 bad settings.';

const SETTINGS = [
  { key: 'config', text: entry('--config, LI_CONFIG', 'A settings file: YAML, JSON or .env.') },
  ...NAMES.map(({ key, flag, variable, secret, help, setting }) => ({
    key,
    text: entry(secret ? variable : `--${flag}, ${variable}`, help, setting.default),
  })),
];

export function overview(): string {
  return [
    'li-token-proxy: calls the Legal Intelligence API with a token that it keeps fresh.',
    '',
    'Usage: li-token-proxy [command] [flags]',
    '',
    'Commands',
    ...COMMANDS.map((command) => `  ${command.name.padEnd(11)}${command.help}`),
    '',
    '"li-token-proxy COMMAND --help" explains a command, and "serve --help" lists',
    'every setting. "--version" prints the version and the commit.',
    EXIT_CODES,
  ].join('\n');
}

export function helpFor({ name, help, more, flags = {}, settings = [], example }: Command): string {
  const section = (title: string, entries: string[]): string[] => (entries.length > 0 ? ['', title, ...entries] : []);
  const own = Object.entries(flags).map(([key, flag]) => entry(`--${flagOf(key)}`, flag.help, flag.default));
  const listed = SETTINGS.filter(({ key }) => settings === 'all' || settings.includes(key)).map(({ text }) => text);
  return [
    `Usage: li-token-proxy ${name} [flags]`,
    '',
    ...wrap(`${help} ${more}`),
    ...section('Example', [`  li-token-proxy ${example}`]),
    ...section('Flags', own),
    ...section('Settings', listed),
    '',
    EXIT_CODES,
  ].join('\n');
}

function entry(title: string, text: string, fallback?: string): string {
  return [`  ${title}${fallback ? `  (default: ${fallback})` : ''}`, ...wrap(text)].join('\n      ');
}

function wrap(text: string): string[] {
  return text.match(/\S.{0,73}(?=\s|$)/g) ?? [];
}
