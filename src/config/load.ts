import { resolve } from 'node:path';
import { kindOf, longestWindow } from '../queue/sliding-window.ts';
import type { Address } from '../util/address.ts';
import { basePathOf } from '../util/hosts.ts';
import { checkCombinations } from './combinations.ts';
import { fromFlags, SETTING_FLAGS } from './flags.ts';
import { type Environment, fromVariables, type Layer } from './layers.ts';
import { Invalid } from './parsers.ts';
import { refuseUnexpanded } from './placeholders.ts';
import { ConfigProblems, refuseIfBad } from './problems.ts';
import { mentions, type Resolved, resolveSetting } from './resolve.ts';
import { type AccountSettings, labelOf, type Settings } from './settings.ts';
import { readSettingsFile, type SettingsFile } from './settings-file.ts';
import { ENTRIES, type Key, type Values, variableOf } from './table.ts';

/** The settings, or an error that lists all that is wrong with them. */
export async function loadSettings(args: string[], env: Environment): Promise<Settings> {
  const problems = new ConfigProblems();
  const settings = await readSettings(fromFlags(args, SETTING_FLAGS, problems), env, problems);
  refuseIfBad(problems);
  return settings;
}

/**
 * Flag beats environment beats file beats default; an account's own entry beats them all.
 * While `problems` has errors, any value may be undefined, whatever its type says.
 */
export async function readSettings(flags: Layer, env: Environment, problems: ConfigProblems): Promise<Settings> {
  const { layers, entries } = await gather(flags, env, problems);
  const top = resolveAll(layers, problems);
  const accounts =
    entries.length === 0
      ? [toAccount('default', top, problems)]
      : entries.map((entry, index) => toNamedAccount(entry, index, top, problems));

  const everything = [top, ...accounts.map(({ resolved }) => resolved)].flatMap((each) => [...each.values()]);
  const followedFiles = [...new Set(everything.flatMap(({ file }) => file ?? []))];
  const settings = { ...valuesOf(top), resolved: top, accounts, followedFiles };
  checkCombinations(settings, problems);
  return { ...settings, warnings: [...problems.warnings] };
}

/** For `wait` and `stop`, which run without credentials. */
export async function loadAdminAddress(flags: Layer, env: Environment, problems: ConfigProblems): Promise<Address> {
  const { layers } = await gather(flags, env, problems);
  const address = resolveSetting('adminListen', layers, problems)?.value as Address;
  refuseIfBad(problems);
  return address;
}

async function gather(flags: Layer, env: Environment, problems: ConfigProblems) {
  const variables = fromVariables(env, problems);
  const path = flags.get('config') ?? variables.get('config');
  if (path) problems.filesRead.set(resolve(path.text), path.label);
  let file: SettingsFile = { top: new Map(), accounts: [] };
  try {
    if (path) refuseUnexpanded(path.text);
    if (path) file = await readSettingsFile(path.text, problems);
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    problems.errors.add(`${path?.label} is ${JSON.stringify(path?.text)}: ${error.message}.`);
    problems.isFileUnread = true;
  }
  return { layers: [flags, variables, file.top], entries: file.accounts };
}

function resolveAll(layers: Layer[], problems: ConfigProblems, keys = ENTRIES.map(([key]) => key)): Map<Key, Resolved> {
  const resolved = new Map<Key, Resolved>();
  for (const key of keys) {
    const result = resolveSetting(key, layers, problems);
    if (result) resolved.set(key, result);
  }
  return resolved;
}

/** The cast holds once no problem was found: each value came from its key's parser. */
function valuesOf(resolved: Map<Key, Resolved>): Values {
  return Object.fromEntries([...resolved].map(([key, { value }]) => [key, value])) as Values;
}

function toAccount(
  name: string,
  resolved: Map<Key, Resolved>,
  problems: ConfigProblems,
  where?: string,
): AccountSettings {
  const missing = ENTRIES.filter(([key, { required }]) => required && !resolved.has(key) && !problems.isFileUnread);
  for (const [key] of missing) {
    const variable = variableOf(key);
    const typo = problems.misspellings.get(variable) ?? problems.misspellings.get(`${variable}_FILE`);
    const advice = typo
      ? `${typo} is set: is that a misspelling?`
      : `Set it, or ${variable}_FILE to a file that holds it.`;
    problems.errors.add(where ? `${where} needs ${key} or ${key}File.` : `${variable} is missing. ${advice}`);
  }
  const values = valuesOf(resolved);
  const { upstreamUrl } = values;
  const tokenUrl = values.tokenUrl ?? (upstreamUrl && new URL(`${upstreamUrl.origin}${basePathOf(upstreamUrl)}/token`));
  // One caller that waits for each response can have to wait a whole period for its turn.
  const period = kindOf(values.rateLimit) === 'auto' ? 60_000 : longestWindow(values.rateLimit ?? []);
  const queueTimeout = values.queueTimeout ?? Math.min(Math.max(period + 5000, 30_000), 65_000);
  const [id, secret, subsite] = (['clientId', 'clientSecret', 'subsite'] as const).map((key) =>
    labelOf({ resolved }, key),
  );
  const credentialSettings = { names: `${id}, ${secret} and ${subsite}`, isFile: !!resolved.get('clientSecret')?.file };
  return { ...values, name, tokenUrl, queueTimeout, credentialSettings, resolved };
}

function toNamedAccount(
  entry: Layer,
  index: number,
  top: Map<Key, Resolved>,
  problems: ConfigProblems,
): AccountSettings {
  const name = entry.get('name')?.text ?? '';
  const isNamed = /^[\w.-]{1,63}$/.test(name);
  const where = isNamed ? `The account ${name} (accounts[${index}])` : `accounts[${index}]`;
  if (!isNamed) problems.errors.add(`${where} needs a name of at most 63 letters, digits, dots and dashes.`);
  if (!entry.has('listen')) problems.errors.add(`${where} needs its own listen address, such as localhost:8650.`);

  const ownKeys = ENTRIES.map(([key]) => key).filter((key) => mentions(entry, key));
  const inherited = new Map(top);
  inherited.delete('listen');
  // One account's id with another's secret is a failed login, and those may lock the account.
  if (ownKeys.includes('clientId') || ownKeys.includes('clientSecret')) {
    inherited.delete('clientId');
    inherited.delete('clientSecret');
  }
  const own = resolveAll([entry], problems, ownKeys);
  for (const { file } of own.values()) if (file) file.account = name;
  return toAccount(isNamed ? name : where, new Map([...inherited, ...own]), problems, where);
}
