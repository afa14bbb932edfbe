// Every parser of the project's own, on odd and long inputs. For a longer run: FUZZ=50 npm test -- fuzz
import { X509Certificate } from 'node:crypto';
import { readCertificates, readPrivateKey } from '../../src/config/certificates.ts';
import { parseEnv } from '../../src/config/env-format.ts';
import { baseUrl, Invalid, list } from '../../src/config/parsers.ts';
import { refuseStandIn, refuseUnexpanded } from '../../src/config/placeholders.ts';
import { ConfigProblems, didYouMean } from '../../src/config/problems.ts';
import { parseRedisUrl, remarksOnRedisUrl } from '../../src/config/redis-url.ts';
import { attempt } from '../../src/config/resolve.ts';
import { ENTRIES } from '../../src/config/table.ts';
import { secretIn } from '../../src/config/text-file.ts';
import { parseYaml } from '../../src/config/yaml-format.ts';
import { handleCors } from '../../src/proxy/cors.ts';
import { guard } from '../../src/proxy/guard.ts';
import { withCors } from '../../src/proxy/headers/cors-headers.ts';
import { requestHeaders, responseHeaders, trailersOf } from '../../src/proxy/headers/headers.ts';
import { isBackground } from '../../src/proxy/headers/priority.ts';
import { routeOf } from '../../src/proxy/route.ts';
import { readOptions } from '../../src/telemetry/tracing/options.ts';
import { readResponse } from '../../src/token/response.ts';
import { bypassesProxy } from '../../src/upstream/no-proxy.ts';
import { basePathOf } from '../../src/util/hosts.ts';
import { Problem } from '../../src/util/problem.ts';
import { retryAfterOf } from '../../src/util/retry-after.ts';
import { Secret } from '../../src/util/secret.ts';
import { certificate } from '../support/certificate.js';
import { drawShapes, FUZZ_TIMEOUT, COUNTER as N, stallOf, textOf } from '../support/fuzz.js';

/** Stands in the examples for what no message may repeat. */
const MARK = 'Zq7Wx';
const IN_HEADERS = [...' \t,;:=/\\.-_"%@?#*[]aA01\xa0\xe9', N, '//', '..', '%2e', '%25', 'xn--'];
const IN_FILES = [...IN_HEADERS, ..."\n\r\0'`{}$()<>&!|+\u2028\ufeff\ufffd", '\r\n', ': ', '- ', '${', '{{'];
const BYTES = [...'\0\x01\x02\x06\n\r0\x7f\x80\x81\x82\x84\xa0\xfe\xff', '0\x80', '0\0', '\0\0'];

const API = new URL('https://api.example/base');
const NOW = Date.UTC(2030, 0, 1);
const { cert: PEM, key: KEY } = await certificate();
const DER = new X509Certificate(PEM).raw.toString('latin1');
const armour = (der) => `-----BEGIN CERTIFICATE-----\n${btoa(der)}\n-----END CERTIFICATE-----\n`;

/** A message as Node would give it, from lines of `name: value`. */
function messageOf(text) {
  const rawHeaders = text.split('\n').flatMap((line) => {
    const colon = line.indexOf(':');
    return colon > 0 ? [line.slice(0, colon), line.slice(colon + 1).trim()] : [];
  });
  const headers = Object.create(null);
  for (let index = 0; index < rawHeaders.length; index += 2) {
    headers[rawHeaders[index].toLowerCase()] = rawHeaders[index + 1];
  }
  const line = { method: 'OPTIONS', url: '/', httpVersion: '1.0' };
  return { ...line, rawHeaders, rawTrailers: rawHeaders, headers, complete: true, resume() {} };
}

function runGuard(req, settings) {
  const res = { locals: { record: { method: req.method, route: 'other' } } };
  guard({ ...settings, upstreamUrl: API }, [])(req, res, () => {});
}

function tokenFailures(body, headers = {}) {
  return [200, 302, 401]
    .map((status) => readResponse({ status, headers, body: Buffer.from(body) }, [MARK], NOW))
    .map(({ message, advice }) => `${message} ${advice}`);
}

/** Runs each step even if one before it refuses, and gives the refusals. */
function each(text, steps) {
  return steps.map((step) => said(() => void step(text)));
}

/** What a parser says of a text. Any error but its own is thrown on. */
function said(read, text) {
  try {
    return String(read(text) ?? '');
  } catch (error) {
    if (error instanceof Invalid || error instanceof Problem) return error.message;
    throw error;
  }
}

/** `read` gives the messages that it made, or throws one. `hard` are shapes that a careless parser stalls on. */
const PARSERS = [
  {
    name: 'the headers of a request',
    pieces: IN_HEADERS,
    examples: [
      `Connection: close, x-a\nX-A: ${MARK}`,
      `Host: [::1]:80\nOrigin: http://${MARK}.example:3000`,
      `Host: app\nReferer: https://${MARK}.example/a?b`,
      `Authorization: Bearer ${MARK}\nX-HTTP-Method: PUT`,
      'Origin: http://localhost\nAccess-Control-Request-Method: GET\nAccess-Control-Request-Headers: a, b',
    ],
    hard: [['Connection: a', ' ', 'b']],
    read(text) {
      const req = messageOf(text);
      const res = { req, writeHead: () => res, end() {} };
      return each(req, [
        requestHeaders,
        trailersOf,
        () => handleCors(res, ['app']),
        () => runGuard(req, { allowedHosts: ['app'] }),
        () => runGuard(req, { accessKey: { current: new Secret('key') } }),
      ]);
    },
  },
  {
    name: 'many headers, and as many names in Connection',
    pieces: [`a${N},`, 'a,', ','],
    examples: ['a,b'],
    count: 1,
    hard: [['', `a${N},`]],
    read: (text) => void requestHeaders(messageOf(`Connection: ${text}\n${text.replaceAll(',', 'b: 1\n')}`)),
  },
  {
    name: 'the headers of a response',
    pieces: IN_HEADERS,
    examples: [
      'Location: http://u@api.example.:443/base/a?b#c',
      'Location: //api.example/a\nSet-Cookie: a=b\n',
      'Connection: keep-alive, a\nTransfer-Encoding: gzip, chunked\nTrailer: b',
    ],
    hard: [['Connection: a', '\t', 'b']],
    read(text) {
      const headerList = responseHeaders(messageOf(text), true, API, 'localhost');
      withCors({ locals: { browser: { reader: 'http://localhost' } } }, 200, headerList);
    },
  },
  {
    name: 'a Link',
    pieces: [...IN_HEADERS, '<', '>', '\\"', '; anchor="'],
    examples: ['<https://api.example/base/a>; rel="next"; anchor="/base", <//b>; title="c\\""'],
    hard: [
      ['', '<'],
      ['"', '\\"'],
      [';', ' '],
    ],
    read: (text) => void responseHeaders(messageOf(`Link: ${text}`), true, API, 'localhost'),
  },
  {
    name: 'a Priority',
    pieces: [...IN_HEADERS, '(', ')', 'u=7'],
    examples: ['u=7, i', 'a=(1 "b";c :YQ==:);d=?1, u=7;e=f'],
    hard: [
      ['a=(', 'b ', '!'],
      ['a=(b', ' ', '!'],
      ['a', ';b', '!'],
      ['a,', ' '],
    ],
    read: (text) => void isBackground(text),
  },
  {
    name: 'a target',
    pieces: [...IN_HEADERS, '/nl', '/v1', '/token', '/base'],
    examples: [`/v1/search?q=${MARK}`, `/v2/documents/${MARK}/`, '/base/nl/v2.0/oauth/token/?a', '/a/%252e./b'],
    read(url) {
      runGuard({ ...messageOf(''), url }, {});
      return [routeOf({ method: 'POST', url }, { upstreamUrl: API, tokenUrl: new URL('/base/login', API) })];
    },
  },
  {
    name: 'Retry-After',
    pieces: [...IN_HEADERS, '(', ')', 'GMT', 'e', '9'],
    examples: ['120', '1893456002.5', 'Tue, 01 Jan 2030 00:00:02 GMT', 'Tue Jan  1 00:00:02 2030'],
    read(text) {
      for (const date of [text, undefined]) {
        const wait = retryAfterOf({ 'retry-after': text, date }, NOW) ?? 0;
        if (!(wait >= 0 && wait <= 3_600_000)) throw new Error(`a wait of ${wait} ms`);
      }
    },
  },
  {
    name: 'the body of a token response',
    pieces: [...IN_FILES, `"a${N}":1,`, `&a${N}=1`, '{"data":', MARK],
    examples: [
      `{"access_token":"Bearer ${MARK}","expires_in":"60s"}`,
      `{"data":[{"Token":"${MARK}","expires_at":"2030-01-01T01:00:00Z"}]}`,
      `{"error":"invalid_client","error_description":"not ${MARK}","id_token":"ab","ErrorId":"1"}`,
      `access_token=${MARK}&expires_in=60`,
      `<html><title>${MARK}</title>`,
    ],
    hard: [['{"access_token":"a","expires_in":"', '0:00', '"}']],
    read: (text) => tokenFailures(text),
  },
  {
    name: 'the headers of a token response',
    pieces: IN_HEADERS,
    examples: [
      `Location: https://u:p@a.example/${MARK}?b`,
      'WWW-Authenticate: Bearer error="invalid_client"',
      'Content-Encoding: x-gzip, br\nContent-Type: text/plain; charset="utf-16"',
      'Date: Tue, 01 Jan 2030 00:00:00 GMT',
    ],
    read: (text) => tokenFailures(Buffer.from('{"token":"a","b":"\xe9"}', 'latin1'), messageOf(text).headers),
  },
  {
    name: 'the value of any setting',
    pieces: IN_FILES,
    count: 15,
    examples: ['1m 30.5s', '50%', '401,403', '[::1]:80', '20/10s', `https://u:${MARK}@a.example/b?c`, `a=${MARK}&b=c`],
    read: (text) =>
      each(
        text,
        [...new Set(ENTRIES.map(([, { parse }]) => parse))].filter(({ name }) => name !== 'writablePath'),
      ),
  },
  {
    name: 'a base path, NO_PROXY and a misspelt name',
    pieces: IN_FILES,
    examples: ['https://a.example/b/', '*.example:443,10.0.0.0/8,[2001:db8::]/32', 'LI_LISTEN'],
    hard: [['https://a.example', '/', 'a']],
    read(text) {
      for (const host of ['a.example', '192.0.2.1']) bypassesProxy(new URL(`https://${host}`), list(text));
      didYouMean(text, ['LI_LISTEN']);
      basePathOf(baseUrl(text));
    },
  },
  {
    name: 'a bad value, on its way into a message',
    pieces: IN_FILES,
    examples: ['https://u:p@a.example/b?c', 'u:p@a', 'a MIIB'],
    hard: [['', '/']],
    read: (text) => void attempt({ text, label: 'LI_X' }, new ConfigProblems(), () => baseUrl('')),
  },
  {
    name: 'a secret, or what stands in for one',
    pieces: [...IN_FILES, 'li', 'key_', 'your-'],
    count: 20,
    examples: [`\${A_B:-${MARK}}`, `{{ .${MARK} }}`, `<a_${MARK}>`, `op://a/${MARK}`, `"a_key = ${MARK}"`, '%MY_KEY%'],
    hard: [
      ['${A', '-'],
      ['<0', '_A'],
    ],
    read: (text) => each(text, [refuseStandIn, refuseUnexpanded, secretIn]),
  },
  {
    name: 'a Redis URL',
    pieces: IN_FILES,
    examples: [
      `rediss://u:${MARK}@[::1]:6379/0`,
      `redis+sentinel://u:${MARK}@a:1,b:2/name/3`,
      `redis://a?ssl=true&password=${MARK}`,
    ],
    hard: [['redis://a?', `a${N}=b&`]],
    read: (text) => parseRedisUrl(text) && remarksOnRedisUrl(text),
  },
  {
    name: 'many Sentinels behind a long login',
    pieces: ['a,'],
    examples: ['a'],
    count: 1,
    hard: [['', 'abcdefg,']],
    read: (text) => void parseRedisUrl(`redis+sentinel://u:${text}@${text}a/name`),
  },
  {
    name: 'a .env file',
    pieces: [...IN_FILES, 'export ', `\nLI_A${N}=1`],
    examples: [`export LI_CLIENT_SECRET="${MARK}" # a\nA='b'\n`, `LI_ACCESS_KEY = ${MARK}\n\nB: c`],
    hard: [
      ['', '\n'],
      ['LI_A="', ' ', 'b"\nB'],
    ],
    read: (text) => void parseEnv(text),
  },
  {
    name: 'a YAML file',
    pieces: [...IN_FILES, `\na${N}: 1`, `a${N}: b, `, '*a, ', '\n---\n'],
    count: 4,
    examples: [
      `clientSecret: "${MARK}" # a\naccounts:\n  - &a { name: a, subsite: [A, B] }\n  - <<: *a\n`,
      `{"accessKey": "${MARK}", "tokenParams": {"a": "b"}}`,
      `accessKey: |\n  ${MARK}\nlisten: {{ a }}`,
    ],
    hard: [
      ['', `a${N}:\n`],
      ['{', `a${N}: b, `, '}'],
      ['a: &a b\nc: [', '*a, ', ']'],
    ],
    read: (text) => void parseYaml(text),
  },
  {
    name: "OpenTelemetry's variables",
    pieces: IN_FILES,
    examples: [`a=${MARK}, b = %20`, `https://u:${MARK}@a.example/b`, '0.5'],
    read(text) {
      const names = ['EXPORTER_OTLP_HEADERS', 'EXPORTER_OTLP_ENDPOINT', 'RESOURCE_ATTRIBUTES', 'BSP_MAX_QUEUE_SIZE'];
      return readOptions(Object.fromEntries(names.map((name) => [`OTEL_${name}`, text]))).warnings;
    },
  },
  {
    name: 'a PEM file',
    pieces: [...BYTES, ...' -=A\\', '\\n', '-----BEGIN ', '-----END ', 'A-----', 'END '],
    examples: [PEM, `${MARK}\n${KEY}`, btoa(PEM), `-----BEGIN ${MARK}-----\na\n-----END ${MARK}-----`],
    hard: [['', 'END ']],
    read: (text) => each(text, [readCertificates, readPrivateKey]),
  },
  {
    name: 'DER',
    pieces: BYTES,
    count: 10,
    examples: [DER, `0\x80\x06\x01a\xa0\x800\x80\xa0\x80${DER}${'\0'.repeat(8)}`],
    hard: [['0\x81\x00', '\n', 'a']],
    read(text) {
      const bytes = Buffer.from(text, 'latin1').toString('latin1');
      return [bytes, armour(bytes)].map((content) => said((file) => void readCertificates(file), content));
    },
  },
];

describe.each(PARSERS)('$name', ({ read, examples, pieces, hard = [], count = 40 }) => {
  /** Whatever goes wrong, the failure names the shape. */
  function faultsIn(shapes, faultOf) {
    const faults = shapes.flatMap((shape) => {
      try {
        const fault = faultOf(shape);
        return fault ? [{ shape, fault }] : [];
      } catch (error) {
        return [{ shape, fault: `threw ${error.stack?.slice(0, 400)}` }];
      }
    });
    return faults.slice(0, 10);
  }

  test(
    'is read or refused, and never repeated in a message',
    () => {
      const leakIn = (shape) => [1, 40].map((size) => said(read, textOf(shape, size))).find((it) => it.includes(MARK));
      expect(faultsIn(drawShapes(examples, pieces, 150), leakIn)).toEqual([]);
    },
    FUZZ_TIMEOUT,
  );

  test(
    'takes time in proportion to its length',
    () => {
      const shapes = [...hard, ...drawShapes(examples, pieces, count)];
      expect(faultsIn(shapes, (shape) => stallOf((text) => said(read, text), shape))).toEqual([]);
    },
    FUZZ_TIMEOUT,
  );
});

test('a PEM block with as many elements as a file can hold is refused in words', () => {
  expect(() => readCertificates(armour('0\0'.repeat(150_000)))).toThrow('certificate 1 in the file is damaged');
});
