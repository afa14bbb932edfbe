import { statSync } from 'node:fs';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { readCertificates, readPrivateKey } from '../../config/certificates.ts';
import { type FollowedFile, openFollowed } from '../../config/follow-files.ts';
import type { Environment } from '../../config/layers.ts';
import { expected, Invalid, oneOf, url } from '../../config/parsers.ts';
import { remarksOnCollectorUrl } from '../../config/url-remarks.ts';
import { codeOf } from '../../util/error-code.ts';
import { faultInPair } from '../../util/tls-context.ts';

const SAMPLERS = ['always_on', 'always_off', 'traceidratio'].flatMap((name) => [name, `parentbased_${name}`]);
const milliseconds = wholeNumber(1, 3_600_000);
const count = wholeNumber(1, 1_000_000);

type Parse<T> = (text: string, name: string) => T;
export type Options = ReturnType<typeof readOptions>;

/**
 * OpenTelemetry's SDK leaves most of its variables to the caller, and passes over a bad value of the rest in silence.
 * A platform often sets them for the whole pod, so as their specification asks, a bad one is only warned of.
 */
export function readOptions(env: Environment) {
  const warnings: string[] = [];
  const read = <T>(name: string, parse: Parse<T>): T | undefined => {
    const text = env[name]?.trim();
    try {
      return text ? parse(text, name) : undefined;
    } catch (error) {
      // Node's own message would quote the value, which may hold a key.
      warnings.push(`${name} is ignored: ${error instanceof Invalid ? error.message : codeOf(error)}.`);
      return undefined;
    }
  };
  const otlp = <T>(option: string, parse: Parse<T>): T | undefined =>
    read(`OTEL_EXPORTER_OTLP_TRACES_${option}`, parse) ?? read(`OTEL_EXPORTER_OTLP_${option}`, parse);

  read('OTEL_SDK_DISABLED', oneOf(['true', 'false']));
  read('OTEL_TRACES_EXPORTER', oneOf(['otlp', 'none']));
  const serviceName = read('OTEL_SERVICE_NAME', String);
  const sampler = read('OTEL_TRACES_SAMPLER', oneOf(SAMPLERS)) ?? 'parentbased_always_on';

  const ca = otlp('CERTIFICATE', file('CA', readCertificates));
  const cert = otlp('CLIENT_CERTIFICATE', file('certificate', readCertificates));
  const key = otlp('CLIENT_KEY', file('key', readPrivateKey));
  const fault = cert && key ? faultInPair(cert.target.current, key.target.current) : (cert ?? key) && 'one is missing';
  if (fault) warnings.push(`OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and its _CLIENT_KEY are not used: ${fault}.`);

  const collector = {
    url: otlp('ENDPOINT', endpoint) ?? new URL('http://localhost:4318/v1/traces'),
    protocol: otlp('PROTOCOL', protocol) ?? 'http/protobuf',
    headers: {
      ...read('OTEL_EXPORTER_OTLP_HEADERS', headers),
      ...read('OTEL_EXPORTER_OTLP_TRACES_HEADERS', headers),
    },
    compression: otlp('COMPRESSION', oneOf(['gzip', 'none'])) ?? 'none',
    /** For one batch, with its retries. */
    timeout: Math.min(otlp('TIMEOUT', milliseconds) ?? 10_000, read('OTEL_BSP_EXPORT_TIMEOUT', milliseconds) ?? 30_000),
  };
  for (const remark of remarksOnCollectorUrl(collector.url, collector.headers, Boolean(ca ?? cert))) {
    warnings.push(`OTEL_EXPORTER_OTLP_ENDPOINT ${remark}`);
  }

  return {
    warnings,
    files: { ca, cert, key },
    collector,
    // The SDK has the defaults for these.
    queue: {
      maxQueueSize: read('OTEL_BSP_MAX_QUEUE_SIZE', count),
      maxExportBatchSize: read('OTEL_BSP_MAX_EXPORT_BATCH_SIZE', count),
      scheduledDelayMillis: read('OTEL_BSP_SCHEDULE_DELAY', wholeNumber(0, 3_600_000)),
    },
    /** The share of traces to record. With `followsApp`, the app's own decision goes first. */
    ratio: sampler.endsWith('ratio') ? (read('OTEL_TRACES_SAMPLER_ARG', ratio) ?? 1) : Number(sampler.endsWith('_on')),
    followsApp: sampler.startsWith('parentbased_'),
    resource: { ...read('OTEL_RESOURCE_ATTRIBUTES', pairs), ...(serviceName && { 'service.name': serviceName }) },
  };
}

function endpoint(text: string, name: string): URL {
  const parsed = url(text, ['http:', 'https:'], 'a URL that starts with http:// or https://');
  if (!name.includes('TRACES')) parsed.pathname = parsed.pathname.replace(/\/?$/, '/v1/traces');
  return parsed;
}

function protocol(text: string): string {
  if (text.toLowerCase() !== 'grpc') return oneOf(['http/protobuf', 'http/json'])(text);
  throw new Invalid("the sidecar does not speak gRPC. Give it the collector's HTTP port, which is usually 4318");
}

function wholeNumber(least: number, most: number): Parse<number> {
  return (text) => {
    const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
    return value >= least && value <= most ? value : expected(`a whole number from ${least} to ${most}`);
  };
}

function ratio(text: string): number {
  return Number(text) >= 0 && Number(text) <= 1 ? Number(text) : expected('a number from 0 to 1, such as 0.1');
}

/** The SDK's parser would cut a value at a semicolon, and skip a bad pair in silence. */
function pairs(text: string): Record<string, string> {
  const found: Record<string, string> = {};
  for (const entry of text.split(',').filter((entry) => entry.trim() !== '')) {
    const [, name, value = ''] = /^\s*([^=\s][^=]*)=(.*)$/s.exec(entry) ?? [];
    if (!name) expected('name=value pairs with commas between them');
    try {
      found[decodeURIComponent(name.trim())] = decodeURIComponent(value.trim());
    } catch {
      expected('percent-encoded names and values (% as %25)');
    }
  }
  return found;
}

function headers(text: string): Record<string, string> {
  const fields = pairs(text);
  try {
    for (const [name, value] of Object.entries(fields)) {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    }
    return fields;
  } catch {
    return expected('names and values that HTTP allows in a header');
  }
}

function file<T>(kind: FollowedFile['kind'], parse: (content: string) => T): Parse<FollowedFile<T>> {
  return (path, name) => {
    // Reading a pipe or a device might never end.
    if (statSync(path, { throwIfNoEntry: false })?.isFile() === false) expected('a plain file');
    return openFollowed(path, name, kind, parse);
  };
}
