import { optionsOf, type UrlOption, unused } from './url-remarks.ts';

// Each Redis client has its own options for a URL's query. Only those that ask for TLS are followed. To follow `db` or
// `password` would part this replica from older ones with the same URL, which ignore them.

const SWITCH = /^(use|enable)?(ssl|tls)(enabled?|mode)?$|^(secure|starttls)$/;
const ABOUT_TLS = /ssl|tls|cert|^ca(file|path)?$/;
const VERIFIES = /certreqs$|checkhostname$|verify(peer(name)?|mode)?$|rejectunauthorized$/;
const SECURES = /cert|ca(file|path|data)?$|key(file)?$|version|protocol|cipher|host$|servername$/;
/** Set to true, these ask for less security. Set to false, they say nothing of whether TLS is on. */
const RELAXES = /skip|insecure|noverify|allow|disable/;
const OFF = /^(false|f|no|n|off|0|none|null|cert_none|disabled?|)$/;

const ALWAYS_CHECKED = "With TLS, Redis's certificate is always checked: put a private CA in LI_CA_FILE.";
const ADVICE: [name: RegExp, advice: string][] = [
  [SWITCH, 'Take it out, and start the URL with rediss if you want TLS.'],
  [VERIFIES, ALWAYS_CHECKED],
  [/insecure/, ALWAYS_CHECKED],
  [
    ABOUT_TLS,
    'TLS takes its files from LI_CA_FILE, LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE, and has no other options.',
  ],
  [/^(user(name)?|pass(word)?|pwd|auth)$/, 'Put the login before the host, as in redis://user:password@host.'],
  [/^(db|(default)?database)$/, 'The database is the number at the end of the path, as in redis://host/2.'],
];

/** What a URL's query and its scheme say together. A request for TLS beats one against it. */
export function readRedisOptions(query: string, isRediss: boolean): { isTls: boolean; remarks: string[] } {
  const options = optionsOf(query);
  const switches = options.filter(isSwitch);
  // An option such as a CA file shows that TLS is meant, unless the URL says outright that it is not.
  const asking = switches.length > 0 ? switches.find(isOn) : options.find(impliesTls);
  const isTls = isRediss || asking !== undefined;

  const isFollowed = (option: UrlOption): boolean =>
    isSwitch(option) ? isOn(option) === isTls : isTls && VERIFIES.test(option.name) && impliesTls(option);
  const remarks = options
    .filter((option) => !isFollowed(option))
    .map(({ name, shown }) => unused(shown, ADVICE.find(([pattern]) => pattern.test(name))?.[1]));
  if (asking && !isRediss) {
    remarks.unshift(
      `has ${asking.shown}, so TLS is on. Start the URL with rediss, because older releases ignore that option and send the password unencrypted.`,
    );
  }
  return { isTls, remarks };
}

/** PHP's Predis writes `scheme=tls`. */
function isSwitch({ name, value }: UrlOption): boolean {
  return name === 'scheme' ? /^(tls|ssl|rediss)$/.test(value ?? '') : SWITCH.test(name) && value !== '';
}

/** A value that is not known counts as on, which is the safe way to be wrong. */
function isOn({ value }: UrlOption): boolean {
  return value === undefined || !OFF.test(value);
}

function impliesTls(option: UrlOption): boolean {
  const { name } = option;
  const isAsking = VERIFIES.test(name) || (ABOUT_TLS.test(name) && SECURES.test(name));
  return isAsking && !RELAXES.test(name) && isOn(option);
}
