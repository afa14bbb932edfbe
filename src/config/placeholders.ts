import { Invalid } from './parsers.ts';

// Each pattern asks for so much structure that a generated secret hardly ever matches, whatever its characters.

/** What people call a secret when they have none at hand, or name its variable after. */
const WORDS = '(?:(?:li|my|your|the|api|app|client|access|redis|proxy|secret|key|token|password|id|here)[-_. ]?)+';

/** A variable or a template within other text. */
const WITHIN = [
  // Shells, Compose, Kubernetes and Make: ${NAME}, ${NAME:-default}, $(NAME).
  /\$(\{[A-Z][A-Z\d_]{2,}(:[-?+=][^}]{0,200})?\}|\([A-Z][A-Z\d_]{2,}\))/,
  // The same in lower case, and Spring and Terraform: ${li_secret}, ${var.secret}, ${env:SECRET}.
  /\$[{(][a-z]{2,}([_.:-][A-Za-z]{2,}\d*)+[})]/,
  // Helm, Jinja and GitHub Actions: {{ .Values.key }}, ${{ secrets.KEY }}.
  /\{\{(-? .{1,200} -?|\.?[A-Za-z_][\w.]{2,})\}\}/,
  // Windows.
  /%[A-Z]{2,}(_[A-Z\d]+)+%/,
];

/** One that is a whole value, or a whole part of a URL or a path. */
const WHOLE = [
  /^\$(\{[A-Za-z_][\w.]*([:?=-].*)?\}|\([A-Za-z_][\w.-]*( .+)?\))$|^\$?\{\{.+\}\}$|^\{%.+%\}$/,
  // $NAME, and PowerShell's $env:NAME. A password such as $ecr3t has to pass.
  /^\$([A-Z]{3,}\d?|[A-Z][A-Z\d]*(_[A-Z\d]+)+|[Ee]nv:\w+)$/,
  new RegExp(`^(\\$${WORDS}|\\{${WORDS}\\}|%${WORDS}%)$`, 'i'),
  // %NAME% of Windows, and the marks that deployment scripts replace: @NAME@, __NAME__, {NAME}.
  /^(%|@|__)[A-Z][A-Z\d_]{2,}\1$|^\{[A-Z][A-Z_]{2,}\}$|^![A-Z]+(_[A-Z\d]+)+!$/,
  // Azure Pipelines and Octopus, Concourse, ERB, Symfony, and a shell's `command`.
  /^(#\{[\w.:-]+\}#?|\(\([\w./:-]+\)\)|<%.+%>|%env\(.+\)%|`[a-z]+ .+`)$/,
];

const REFERENCES = [
  // op://, vault://, ref+awssecrets:// and many more. A scheme meant for Redis or a proxy is left to their parsers.
  /^(?!redis|valkey|sentinel|tcp:|tls:|unix:|ftp:|https?:|socks)[a-z][a-z\d+-]+:\/\/[\w /.#?=&%:@+-]+$|^https:\/\/[\w-]+\.vault\.azure\.net\/|@azurekeyvault/i,
  /^(vault:\S*\/|secretref:|keyvaultref:|arn:aws|@Microsoft\.KeyVault\(|projects\/[\w-]+\/secrets\/|<path:)/,
  /^(ENC\[\w+,|ENC\(.+\)$|encrypted:|\{cipher\}|\{vault:|\$ANSIBLE_VAULT;)/,
];

/** What a program prints for a missing value. */
const MISSING = /^(|null|nil|None|undefined|<no value>|%!\w\(.+\)|\[object Object\]|System\.Security\.SecureString)$/;

/** What stands where a secret should, with the cause to give. */
const NOT_A_SECRET: [cause: string, patterns: RegExp[]][] = [
  [
    'the value is a reference to a secret store, or is still encrypted. Let that tool put the secret itself in the variable or in a file',
    REFERENCES,
  ],
  [
    'the value is a path. To read a file, use the setting that ends in _FILE',
    [/^(@|file:)?(\/(run|var|etc|mnt|vault|home|secrets)|[.~]\/\.?secrets?)\/[\w./-]+$/],
  ],
  [
    'a name stands before the value. The file or variable must hold the value alone',
    [
      /^(export |set |\$env:)?(LI_[A-Z_]+|HTTPS_PROXY) *[=:]/,
      /^(export )?(\w+_|client|access|api)?(secret|key|password|token|client_?id)( *=(?!=*$)|: )/i,
      /^\{\s*"[\w-]+"\s*:.*\}$/s,
      // JSON that is laid out over several lines.
      /^[{[] *\r?\n.*[}\]]$/s,
    ],
  ],
  [
    'the value is an example, a mask, or what a program prints for a missing value. Give the real one',
    [
      /^(change|replace)[-_ ]?(me|it|this)!?$|^(todo|placeholder|x{3,}|[*\u2022]{3,}|\[?redacted\]?)$/i,
      /^<([A-Z]?[a-z _-]+|[A-Z _-]+|\w[A-Za-z\d]*[ _-][\w -]+)>$/,
      new RegExp(`^(your|insert|enter)[-_ ]${WORDS}$`, 'i'),
      MISSING,
    ],
  ],
];

const NOT_EXPANDED =
  'the value holds a placeholder, and variables and templates are not expanded. Write the value itself, or give the setting as an environment variable that already holds it';

function isUnexpanded(text: string, parts: string[]): boolean {
  const isWhole = (part: string): boolean => WHOLE.some((pattern) => pattern.test(part));
  return WITHIN.some((pattern) => pattern.test(text)) || [text, ...parts].some(isWhole);
}

/** Throws when a tool should have filled in all of `text`, or a part of it. */
export function refuseUnexpanded(text: string): void {
  if (isUnexpanded(text, text.split(/[/\\:@,=&]/))) throw new Invalid(NOT_EXPANDED);
}

/** Why the text is plainly not the secret that its writer meant, if it is not. */
export function standInCause(text: string): string | undefined {
  const bare = unquoted(text);
  // Only a URL has parts: in any other secret, those characters mean nothing.
  if (isUnexpanded(bare, /^[\w+]+:\/\/|@[\w.-]+:\d+$/.test(bare) ? bare.split(/[/:@]/) : [])) return NOT_EXPANDED;
  return NOT_A_SECRET.find(([, patterns]) => patterns.some((pattern) => pattern.test(bare)))?.[0];
}

/** As an access key, anyone could guess a stand-in. */
export function refuseStandIn(text: string): void {
  const cause = standInCause(text);
  if (cause) throw new Invalid(cause);
}

/** Throws only for the stand-ins that tools leave. A person may well have chosen `changeme` or `$ECRET`. */
export function refuseToolOutput(text: string): void {
  if ([...WITHIN, ...REFERENCES, MISSING].some((pattern) => pattern.test(unquoted(text)))) refuseStandIn(text);
}

/** Whether the text has named fields, as JSON has, and as Python, Go and PowerShell print them. */
export function isRecord(text: string): boolean {
  return /^(\[\s*)?\{\s*(\\?"[^"]+"|'[^']+')\s*:.*[}\]]$|^map\[[\w -]+:.*\]$|^@\{[\w -]{2,}=.*\}$/s.test(
    unquoted(text),
  );
}

/** Docker's --env-file and cmd's echo keep the quotes. */
function unquoted(text: string): string {
  return text.replace(/^(["'])(.*)\1$/s, '$2');
}
