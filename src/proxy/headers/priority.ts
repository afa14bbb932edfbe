// The grammar of a dictionary, from RFC 8941 §3. All of it is needed: one fault anywhere voids the whole field (§4.2).
const KEY = /[a-z*][a-z\d_.*-]*/.source;
const NUMBER = /-?(?:\d{1,12}\.\d{1,3}|\d{1,15})/.source;
const STRING = /"(?:[ !#-[\]-~]|\\["\\])*"/.source;
const TOKEN = /[A-Za-z*][\w!#$%&'*+.^`|~:/-]*/.source;
const BASE64 = /[A-Za-z\d+/]/.source;
const BYTES = `:(?:${BASE64}{4})*(?:${BASE64}{2}(?:==)?|${BASE64}{3}=?)?:`;
const BOOLEAN = /\?[01]/.source;
const BARE_ITEM = `(?:${NUMBER}|${STRING}|${TOKEN}|${BYTES}|${BOOLEAN})`;
const PARAMETERS = `(?:; *${KEY}(?:=${BARE_ITEM})?)*`;
const ITEM = BARE_ITEM + PARAMETERS;
const INNER_LIST = `\\( *(?:${ITEM}(?: +${ITEM})* *)?\\)`;
const MEMBER = new RegExp(`(${KEY})(?:=(${BARE_ITEM}|${INNER_LIST}))?${PARAMETERS}[ \\t]*(?:$|,[ \\t]*(?!$))`, 'gy');

/**
 * Whether a `Priority` field has urgency 7, which RFC 9218 §4.1 keeps for background tasks. A field that cannot be
 * read counts as absent. Node has trimmed it, and has joined repeated fields with commas.
 */
export function isBackground(header: string | undefined): boolean {
  if (!header) return false;
  let urgency = '';
  let length = 0;
  for (const [member, key, value = ''] of header.matchAll(MEMBER)) {
    // RFC 8941 §4.2.2: of a key that is repeated, the last value counts.
    if (key === 'u') urgency = value;
    length += member.length;
  }
  return length === header.length && /^0*7$/.test(urgency);
}
