import { distance } from 'fastest-levenshtein';
import { ExitError } from '../util/exit-error.ts';

/** Collects what is wrong, so that all of it is reported at once. */
export class ConfigProblems {
  readonly errors = new Set<string>();
  readonly warnings = new Set<string>();
  /** From a real variable to the one that looks like a misspelling of it. */
  readonly misspellings = new Map<string, string>();
  /** From the full path of each file that is read to the setting that names it. */
  readonly filesRead = new Map<string, string>();
  /** The settings file could not be read. No setting is then reported as missing, since it may be in that file. */
  isFileUnread = false;
}

export function refuseIfBad({ errors }: ConfigProblems): void {
  if (errors.size === 0) return;
  const lines = [...errors].map((error) => `  - ${error}`);
  throw new ExitError(2, ['Bad settings:', ...lines, 'li-token-proxy serve --help lists every setting.'].join('\n'));
}

/** A name without its case and separators. */
export function fold(name: string): string {
  return name.toLowerCase().replace(/[-_]/g, '');
}

/** The candidate within two typing errors of `word`, ignoring case and separators. */
export function nearMiss(word: string, candidates: string[]): string | undefined {
  const folded = fold(word);
  // The lengths are compared first, since a file may hold thousands of names, or one of a megabyte.
  const gap = (candidate: string, other = fold(candidate)): number =>
    Math.abs(folded.length - other.length) > 2 ? Number.POSITIVE_INFINITY : distance(folded, other);
  return candidates.filter((candidate) => gap(candidate) <= 2).sort((a, b) => gap(a) - gap(b))[0];
}

export function didYouMean(word: string, candidates: string[]): string {
  const meant = nearMiss(word, candidates);
  return meant ? ` Did you mean ${meant}?` : '';
}
