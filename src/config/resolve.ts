import { resolve as resolvePath } from 'node:path';
import { spellDuration } from '../util/duration.ts';
import { Secret } from '../util/secret.ts';
import { type FollowedFile, openFollowed } from './follow-files.ts';
import type { Given, Layer } from './layers.ts';
import { duration, Invalid, looksLikeMilliseconds, positiveDuration } from './parsers.ts';
import { isRecord, refuseStandIn, refuseToolOutput, refuseUnexpanded, standInCause } from './placeholders.ts';
import type { ConfigProblems } from './problems.ts';
import { type Key, SETTINGS, type Setting, variableOf } from './table.ts';
import { MissingFile, secretIn } from './text-file.ts';

const WHOLE_RECORD =
  "looks like a secret store's whole record, such as its JSON. Have the store give the value of one field";

/** A setting's effective value, and where it came from. */
export interface Resolved {
  value: unknown;
  given: Given;
  /** The value as it may be printed. Undefined when it is bad. */
  shown?: string;
  file?: FollowedFile;
}

/** Text fit for a message: without a URL's password, query or fragment, or a secret or key that strayed into it. */
function printable(text: string): string {
  const loginEnd = text.lastIndexOf('@') + 1;
  return (text.slice(0, loginEnd).replace(/(\/\/|^(?=[^/@]*:)).*/s, '$1…@') + text.slice(loginEnd))
    .replace(/(\?|secret=|-----BEGIN|LS0tLS1|\bM[CHI](?=[\w+/]{40})).*/s, '$1…')
    .slice(0, 200)
    .replace(/(:\/\/[^#]*#).*/s, '$1…');
}

/** Runs a parser, and notes its complaint instead of throwing it. */
export function attempt<T>(given: Given, problems: ConfigProblems, parse: () => T, hide = false): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    const was = hide ? '' : ` is ${JSON.stringify(printable(given.text))}`;
    problems.errors.add(`${given.label}${was}: ${error.message}.`);
    return undefined;
  }
}

export function byDefault(label: string, text: string | undefined): Given | undefined {
  return text === undefined ? undefined : { text, label, source: 'default' };
}

export function mentions(layer: Layer, key: Key): boolean {
  return layer.has(key) || layer.has(`${key}File`);
}

/** Takes a setting from the first layer that mentions it, or else its default. */
export function resolveSetting(key: Key, layers: Layer[], problems: ConfigProblems): Resolved | undefined {
  const setting: Setting = SETTINGS[key];
  const layer = layers.find((candidate) => mentions(candidate, key));
  const inline = layer?.get(key);
  const inFile = layer?.get(`${key}File`);
  if (inline && inFile) problems.errors.add(`${inline.label} and ${inFile.label} are both set: keep one.`);

  const given = inFile ?? inline ?? byDefault(variableOf(key), setting.default);
  if (!given) return undefined;
  const isRead = inFile || setting.followed;
  const text = isRead || setting.path ? resolvePath(given.folder ?? '', given.text) : given.text;
  if (isRead) problems.filesRead.set(text, given.label);

  // What stands in a `…_FILE` setting and is no ordinary path may well be the secret itself.
  const isPath = inFile && /[/\\.]/.test(given.text) && !/:\/\/|[+=@%$!#&*?]/.test(given.text);
  // A client id is no secret, but a bad one may be a line with the secret in it.
  const hide = (setting.secret && !isPath) || (setting.rotates && !inFile);
  const read = (): Omit<Resolved, 'given'> => {
    if (setting.rotates || setting.secret) return readSecret(key, given, inFile && text, problems);
    // NO_PROXY is often set for other programs, and an entry that matches nothing does no harm.
    if (key !== 'noProxy') refuseUnexpanded(given.text);
    if (setting.parse === duration || setting.parse === positiveDuration) return readDuration(setting, given, problems);
    const opened = setting.followed && openFollowed(text, given.label, setting.followed, setting.parse);
    const file = opened && { ...opened, setting: variableOf(key) };
    const value = file ? file.target : setting.parse(text);
    for (const remark of setting.remarks?.(text) ?? []) problems.warnings.add(`${given.label} ${remark}`);
    return { value, shown: printable(text), file };
  };
  return { value: undefined, given, ...attempt(given, problems, read, hide) };
}

function readDuration(setting: Setting, { text, label }: Given, problems: ConfigProblems): Omit<Resolved, 'given'> {
  const value = Number(setting.parse(text));
  const shown = spellDuration(value);
  if (looksLikeMilliseconds(text)) {
    const number = Number(text);
    problems.warnings.add(
      `${label} is ${number}, which counts as seconds: ${shown}. Write ${number}ms if you meant milliseconds, or ${number}s if you did not.`,
    );
  }
  return { value, shown };
}

/** `path` is the file that holds the secret, if it is not given outright. */
function readSecret(
  key: Key,
  given: Given,
  path: string | undefined,
  problems: ConfigProblems,
): Omit<Resolved, 'given'> {
  const setting: Setting = SETTINGS[key];
  const parse = (text: string): Secret => {
    if (setting.madeUp) refuseToolOutput(text);
    else refuseStandIn(text);
    // A client id is printed, and the record would have the secret in it too.
    if (!setting.secret && isRecord(text)) throw new Invalid(`the value ${WHOLE_RECORD}`);
    return new Secret(String(setting.parse(text)));
  };
  if (path) refuseUnexpanded(given.text);
  const warnings = (secret: Secret): string[] =>
    remarksOnSecret(setting, secret.reveal()).map((remark) => `${given.label} ${remark}`);
  const file = path
    ? { ...openSecretFile(path, given.label, parse), setting: variableOf(`${key}File`), warnings }
    : undefined;
  const target = file?.target ?? { current: parse(given.text) };
  for (const warning of warnings(target.current)) problems.warnings.add(warning);
  return { value: target, shown: setting.secret ? target.current.fingerprint() : target.current.reveal(), file };
}

function remarksOnSecret(setting: Setting, text: string): string[] {
  const remarks = new Set(setting.remarks?.(text));
  const cause = setting.madeUp && standInCause(text);
  if (isRecord(text)) remarks.add(`${WHOLE_RECORD}.`);
  else if (cause) remarks.add(`is sent as it is written. If that is not meant, ${cause}.`);
  if (/^(["'\u201C]).*["'\u201D]$/.test(text)) remarks.add('is wrapped in quotes, which are sent as part of it.');
  if (text !== text.normalize())
    remarks.add('has an accent that is stored apart from its letter, and is sent that way.');
  return [...remarks];
}

function openSecretFile(path: string, label: string, parse: (text: string) => Secret): FollowedFile<Secret> {
  try {
    return openFollowed(path, label, 'secret', (content) => parse(secretIn(content)));
  } catch (error) {
    if (!(error instanceof MissingFile)) throw error;
    // A secret file that is missing at the start is most often one that is still to be written.
    throw new Invalid(
      `${error.message}. If Vault's injector writes it, the pod needs the annotation vault.hashicorp.com/agent-init-first: "true" (see docs/kubernetes.md#vault)`,
    );
  }
}
