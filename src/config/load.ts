import { resolve } from 'node:path';
import { longestWindow } from '../queue/sliding-window.ts';
import type { Address } from '../util/address.ts';
import { basePathOf } from '../util/hosts.ts';
import { checkCombinations } from './combinations.ts';
import { fromFlags, SETTING_FLAGS } from './flags.ts';
import { type Environment, fromVariables, type Layer } from './layers.ts';
import { Invalid } from './parsers.ts';
import { refuseUnexpanded } from './placeholders.ts';
import { Findings, refuseIfBad } from './problems.ts';
import { mentions, type Resolved, resolveSetting } from './resolve.ts';
import type { AccountSettings, Settings } from './settings.ts';
import { readSettingsFile, type SettingsFile } from './settings-file.ts';
import { ENTRIES, type Key, type Values, variableOf } from './table.ts';

/** The settings, or an error that lists all that is wrong with them. */
export async function loadSettings(args: string[], env: Environment): Promise<Settings> {
  const findings = new Findings();
  const settings = await readSettings(fromFlags(args, SETTING_FLAGS, findings), env, findings);
  refuseIfBad(findings);
  return settings;
}

/**
 * Flag beats environment beats file beats default; an account's own entry beats them all.
 * While `findings` has problems, any value may be undefined, whatever its type says.
 */
export async function readSettings(flags: Layer, env: Environment, findings: Findings): Promise<Settings> {
  const { layers, entries } = await gather(flags, env, findings);
  const top = resolveAll(layers, findings);
  const accounts =
    entries.length === 0
      ? [toAccount('default', top, findings)]
      : entries.map((entry, index) => toNamedAccount(entry, index, top, findings));

  const everything = [top, ...accounts.map(({ resolved }) => resolved)].flatMap((each) => [...each.values()]);
  const followedFiles = [...new Set(everything.flatMap(({ file }) => file ?? []))];
  const settings = { ...valuesOf(top), resolved: top, accounts, followedFiles };
  checkCombinations(settings, findings);
  return { ...settings, warnings: [...findings.warnings] };
}

/** For `wait` and `stop`, which run without credentials. */
export async function loadAdminAddress(flags: Layer, env: Environment, findings: Findings): Promise<Address> {
  const { layers } = await gather(flags, env, findings);
  const address = resolveSetting('adminListen', layers, findings)?.value as Address;
  refuseIfBad(findings);
  return address;
}

async function gather(flags: Layer, env: Environment, findings: Findings) {
  const variables = fromVariables(env, findings);
  const path = flags.get('config') ?? variables.get('config');
  if (path) findings.filesRead.set(resolve(path.text), path.label);
  let file: SettingsFile = { top: new Map(), accounts: [] };
  try {
    if (path) refuseUnexpanded(path.text);
    if (path) file = await readSettingsFile(path.text, findings);
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    findings.problems.add(`${path?.label} is ${JSON.stringify(path?.text)}: ${error.message}.`);
    findings.isFileUnread = true;
  }
  return { layers: [flags, variables, file.top], entries: file.accounts };
}

function resolveAll(layers: Layer[], findings: Findings, keys = ENTRIES.map(([key]) => key)): Map<Key, Resolved> {
  const resolved = new Map<Key, Resolved>();
  for (const key of keys) {
    const result = resolveSetting(key, layers, findings);
    if (result) resolved.set(key, result);
  }
  return resolved;
}

/** The cast holds once no problem was found: each value came from its key's parser. */
function valuesOf(resolved: Map<Key, Resolved>): Values {
  return Object.fromEntries([...resolved].map(([key, { value }]) => [key, value])) as Values;
}

function toAccount(name: string, resolved: Map<Key, Resolved>, findings: Findings, where?: string): AccountSettings {
  const missing = ENTRIES.filter(([key, { required }]) => required && !resolved.has(key) && !findings.isFileUnread);
  for (const [key] of missing) {
    const variable = variableOf(key);
    const typo = findings.misspellings.get(variable) ?? findings.misspellings.get(`${variable}_FILE`);
    const advice = typo
      ? `${typo} is set: is that a misspelling?`
      : `Set it, or ${variable}_FILE to a file that holds it.`;
    findings.problems.add(where ? `${where} needs ${key} or ${key}File.` : `${variable} is missing. ${advice}`);
  }
  const values = valuesOf(resolved);
  const { upstreamUrl } = values;
  const tokenUrl = values.tokenUrl ?? (upstreamUrl && new URL(`${upstreamUrl.origin}${basePathOf(upstreamUrl)}/token`));
  // One caller that waits for each answer can have to wait a whole period for its turn.
  const queueTimeout =
    values.queueTimeout ?? Math.min(Math.max(longestWindow(values.rateLimit ?? []) + 5000, 30_000), 65_000);
  return { ...values, name, tokenUrl, queueTimeout, resolved };
}

function toNamedAccount(entry: Layer, index: number, top: Map<Key, Resolved>, findings: Findings): AccountSettings {
  const name = entry.get('name')?.text ?? '';
  const isNamed = /^[\w.-]{1,63}$/.test(name);
  const where = isNamed ? `The account ${name} (accounts[${index}])` : `accounts[${index}]`;
  if (!isNamed) findings.problems.add(`${where} needs a name of at most 63 letters, digits, dots and dashes.`);
  if (!entry.has('listen')) findings.problems.add(`${where} needs its own listen address, such as localhost:8650.`);

  const ownKeys = ENTRIES.map(([key]) => key).filter((key) => mentions(entry, key));
  const inherited = new Map(top);
  inherited.delete('listen');
  // One account's id with another's secret is a failed login, and those may lock the account.
  if (ownKeys.includes('clientId') || ownKeys.includes('clientSecret')) {
    inherited.delete('clientId');
    inherited.delete('clientSecret');
  }
  const own = resolveAll([entry], findings, ownKeys);
  for (const { file } of own.values()) if (file) file.account = name;
  return toAccount(isNamed ? name : where, new Map([...inherited, ...own]), findings, where);
}
