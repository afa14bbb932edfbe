import { fromFlags, SETTING_FLAGS } from '../config/flags.ts';
import * as parse from '../config/parsers.ts';
import { ConfigProblems } from '../config/problems.ts';
import { attempt, byDefault } from '../config/resolve.ts';
import { flagOf } from '../config/table.ts';
import { QUIRK_NAMES } from '../simulator/quirks.ts';
import { LIMIT_KINDS } from '../simulator/quota.ts';

/** The flags that belong to one command and are no settings. A bad value of a secret one is not quoted. */
export type OwnFlags = Record<string, { parse(text: string): unknown; help: string; default?: string; secret?: true }>;

export const CHECK_FLAGS = {
  tokenOnly: { parse: parse.boolean, help: 'Stops at the token, and does not call the API.' },
  path: {
    parse: parse.requestPath,
    help: 'What to GET from the API in place of LI_TEST_PATH, as an app would ask it of the sidecar.',
  },
  strict: { parse: parse.boolean, help: 'Exits with 1 after a warning too.' },
  json: { parse: parse.boolean, help: 'Prints one JSON document with each step, its time and its outcome.' },
} satisfies OwnFlags;

export const WAIT_FLAGS = {
  timeout: { parse: parse.duration, default: '60s', help: 'How long to wait. With 0, it asks once.' },
} satisfies OwnFlags;

const STORM_FLAGS = {
  storm: {
    parse: parse.boolean,
    help: 'Revokes tokens, fails calls and closes the port, several at once, every four to five seconds.',
  },
  seed: {
    parse: (text) => (/^\d{1,9}$/.test(text) ? Number(text) : parse.expected('a whole number, such as 7')),
    default: '1',
    help: "Decides the storm's timing, and which calls fail.",
  },
} satisfies OwnFlags;

export const DEMO_FLAGS = {
  ...STORM_FLAGS,
  duration: { parse: parse.positiveDuration, default: '45s', help: 'How long to search through the storm.' },
} satisfies OwnFlags;

const count = (text: string): number =>
  /^[1-9]\d{0,5}$/.test(text) ? Number(text) : parse.expected('a whole number, such as 10');
const errorStatus = (text: string): number =>
  /^[45]\d\d$/.test(text) ? Number(text) : parse.expected('a status from 400 to 599');
const inSeconds = (text: string): number => parse.duration(text) / 1000;

/** Apart from `listen` and `storm`, the keys are those of the simulator's `Behaviour`, which has their defaults. */
export const SIMULATOR_FLAGS = {
  listen: { parse: parse.address, default: 'localhost:8644', help: 'Its address.' },
  clientId: { parse: parse.oneLine, help: 'The id that it accepts, in place of app@example.com.' },
  clientSecret: {
    parse: parse.oneLine,
    secret: true,
    help: 'The made-up secret that it accepts, in place of simulator-secret.',
  },
  tokenLifetime: { parse: inSeconds, help: 'How long its tokens live, in place of an hour.' },
  tokenDelay: { parse: inSeconds, help: 'How long a token call takes.' },
  apiDelay: { parse: inSeconds, help: 'How long an API call takes.' },
  pieceDelay: { parse: inSeconds, help: 'Sends each response chunked, in three pieces that are this far apart.' },
  cancelOld: { parse: parse.boolean, help: 'Each new token cancels the one before it.' },
  quirk: { parse: parse.oneOf(QUIRK_NAMES), help: `Plays a vendor that surprises: ${QUIRK_NAMES.join(', ')}.` },
  errorShare: { parse: parse.share, help: 'The share of API calls that fail, such as 10%.' },
  errorStatus: { parse: errorStatus, help: 'The status that those get, in place of 502.' },
  closedShare: { parse: parse.share, help: 'The share of documents that answer 401 to every token, such as 30%.' },
  endless: { parse: parse.boolean, help: 'Any id gives a document, so that a crawler does not run out.' },
  blocked: { parse: parse.boolean, help: 'Answers every API call with 403, as a firewall does.' },
  rateLimit: {
    parse(text) {
      const rates = parse.rates(text);
      const [rate] = rates ?? [];
      if (rates && rates.length !== 1) parse.expected('one limit, such as 100/min');
      return rate ? { requests: rate.count, seconds: rate.window / 1000 } : null;
    },
    help: 'Answers 429 beyond this rate, such as 100/min.',
  },
  limitKind: {
    parse: parse.oneOf([...LIMIT_KINDS]),
    help: 'How it counts that rate: sliding (the default), fixed or bucket.',
  },
  burst: { parse: count, help: 'The most calls that the bucket saves up, in place of 10.' },
  maxConcurrent: { parse: count, help: 'Answers 429 beyond this many calls at once.' },
  retryAfter: { parse: parse.boolean, help: 'With false, a 429 has no Retry-After.' },
  limitStatus: { parse: errorStatus, help: 'Answers this in place of 429, such as 503.' },
  announceLimit: { parse: parse.boolean, help: 'Names the rate in a RateLimit-Policy header.' },
  ...STORM_FLAGS,
} satisfies OwnFlags;

/** As with the settings, one that has a default can still be undefined while `problems` has errors. */
type Values<T extends OwnFlags> = {
  [K in keyof T]: ReturnType<T[K]['parse']> | (T[K] extends { default: string } ? never : undefined);
};

/** Reads a command's arguments. `own` has the values of the flags in `table`, and `flags` has all as they were given. */
export function readFlags<T extends OwnFlags>(args: string[], table: T, settings = SETTING_FLAGS) {
  const problems = new ConfigProblems();
  const known = Object.entries(table).map(([key, row]) => ({
    key,
    flag: flagOf(key),
    isSwitch: row.parse === parse.boolean,
  }));
  const flags = fromFlags(args, [...settings, ...known], problems);
  const own: Record<string, unknown> = {};
  for (const [key, row] of Object.entries(table)) {
    const given = flags.get(key) ?? byDefault(key, row.default);
    if (given) own[key] = attempt(given, problems, () => row.parse(given.text), row.secret);
  }
  return { own: own as Values<T>, flags, problems };
}
