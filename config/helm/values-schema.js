// What the chart knows about settings, and the schema of its values. Both follow from the table of settings.
// config/kubernetes/refresh-copies.js writes them into the chart.
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

/** Node 20 cannot import TypeScript. */
async function importSource(path) {
  const entryPoints = [fileURLToPath(new URL(path, import.meta.url))];
  const [bundle] = buildSync({ entryPoints, bundle: true, write: false, format: 'esm', platform: 'node' }).outputFiles;
  return import(`data:text/javascript,${encodeURIComponent(bundle.text)}`);
}

const { NAMES, SETTINGS } = await importSource('../../src/config/table.ts');

const isSwitch = (setting) => ['true', 'false'].includes(setting.default);

function accepts({ parse }, text) {
  try {
    parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Helm reads a bare `off` as false. Only where that word is one of a few can the chart tell that it was meant. */
const takesOff = (setting) => !isSwitch(setting) && accepts(setting, 'off') && !accepts(setting, 'other');

const mapNames = (names, describe) => Object.fromEntries(names.map((name) => [name.key, describe(name)]));
const isTwin = ({ key }) => !(key in SETTINGS);

export const chartSettings = {
  ...mapNames(NAMES, (name) => ({
    variable: name.variable,
    secret: name.secret || undefined,
    takesOff: (!isTwin(name) && takesOff(name.setting)) || undefined,
    isOctal: name.setting === SETTINGS.tokenFileMode || undefined,
    // The variable that names a file with the value. Unlike a variable with the value itself, that follows the Secret.
    fileVariable: name.setting.followed ? name.variable : NAMES.find(({ key }) => key === `${name.key}File`)?.variable,
  })),
  config: { variable: 'LI_CONFIG', fileVariable: 'LI_CONFIG' },
};

const closed = (properties, required) => ({ type: 'object', additionalProperties: false, properties, required });
const listOf = (items) => ({ type: 'array', items });
const mapOf = (additionalProperties) => ({ type: 'object', additionalProperties });
const string = { type: 'string' };
const boolean = { type: 'boolean' };
const integer = { type: 'integer' };
const object = { type: 'object' };

function settingSchema(name) {
  // The templates refuse a secret. Helm's own message would repeat it.
  if (name.secret) return {};
  if (isSwitch(name.setting)) return { enum: [true, false, 'true', 'false', '', null] };
  const type = ['string', 'number', 'array', 'null', ...(chartSettings[name.key].takesOff ? ['boolean'] : [])];
  return { type, items: { type: ['string', 'number'] } };
}

const keyInSecret = { type: ['string', 'null'], pattern: '^[-._a-zA-Z0-9]*$' };
const quantity = { type: ['string', 'number', 'null'], pattern: '^[0-9]*\\.?[0-9]+(m|[kMGT]|[KMGT]i)?$' };
const amounts = closed({ cpu: quantity, memory: quantity, 'ephemeral-storage': quantity });
/** Helm takes digits for a number, also after --set. The templates write it as text. A fraction may have lost a 0. */
const text = { type: ['string', 'integer'] };
const labels = mapOf(text);

export const valuesSchema = {
  $schema: 'http://json-schema.org/draft-07/schema#',
  ...closed({
    // Helm hands the first to every dependency. The second is for a condition in the parent's Chart.yaml.
    global: object,
    enabled: boolean,
    image: closed({
      repository: string,
      tag: text,
      digest: { ...string, pattern: '^(sha256:[0-9a-f]{64})?$' },
      pullPolicy: { enum: ['', 'Always', 'IfNotPresent', 'Never'] },
    }),
    secret: closed(
      {
        name: { ...string, minLength: 1 },
        keys: closed({
          ...mapNames(
            NAMES.filter((name) => !isTwin(name) && name.key !== 'adminListen'),
            () => keyInSecret,
          ),
          config: keyInSecret,
        }),
      },
      ['name'],
    ),
    settings: closed({
      ...mapNames(NAMES, settingSchema),
      config: { type: ['string', 'null'] },
    }),
    env: listOf(closed({ name: string, value: text, valueFrom: object }, ['name'])),
    volumes: listOf({ ...object, required: ['name'] }),
    volumeMounts: listOf({ ...object, required: ['name', 'mountPath'] }),
    sidecar: { enum: ['native', 'classic'] },
    probes: { enum: ['http', 'exec'] },
    guaranteed: boolean,
    resources: closed({ requests: amounts, limits: amounts }),
    securityContext: closed({
      allowPrivilegeEscalation: boolean,
      appArmorProfile: closed({ type: string, localhostProfile: string }),
      capabilities: closed({ add: listOf(string), drop: listOf(string) }),
      privileged: boolean,
      procMount: string,
      readOnlyRootFilesystem: boolean,
      runAsGroup: integer,
      runAsNonRoot: boolean,
      runAsUser: integer,
      seLinuxOptions: closed({ level: string, role: string, type: string, user: string }),
      seccompProfile: closed({ type: string, localhostProfile: string }),
    }),
    podMonitor: closed({
      enabled: boolean,
      labels,
      interval: { ...string, pattern: '^([0-9]+(ms|s|m|h))+$' },
      podLabels: labels,
    }),
    prometheusRule: closed({ enabled: boolean, labels }),
    dashboard: closed({ enabled: boolean, labels, annotations: labels }),
  }),
};
