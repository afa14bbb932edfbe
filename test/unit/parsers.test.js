import { inspect } from 'node:util';
import fc from 'fast-check';
import * as parse from '../../src/config/parsers.ts';
import { bypassesProxy } from '../../src/upstream/no-proxy.ts';
import { formatAddress } from '../../src/util/address.ts';
import { formatExactly, spellDuration } from '../../src/util/duration.ts';
import { Secret } from '../../src/util/secret.ts';
import { SEEDED } from '../support/fake-clock.js';

const PARSERS = { ...parse };

test.each([
  ['duration', '30', 30_000],
  ['duration', '1.5', 1500],
  ['duration', '500ms', 500],
  ['duration', '1m30s', 90_000],
  ['duration', '2 Minutes', 120_000],
  ['fileMode', '640.0', 0o640],
  ['boolean', 'TRUE', true],
  ['boolean', 'yes', true],
  ['boolean', '1', true],
  ['boolean', 'Off', false],
  ['share', '75%', 0.75],
  ['share', '6E-01', 0.6],
  ['address', '8642', { host: 'localhost', port: 8642 }],
  ['address', ':8643', { host: '', port: 8643 }],
  ['address', 'LOCALHOST:1', { host: 'localhost', port: 1 }],
  ['rates', '100/min', [{ count: 100, window: 60_000 }]],
  ['rates', '20 per 10s', [{ count: 20, window: 10_000 }]],
  [
    'rates',
    '5/s, 12 / 4s',
    [
      { count: 5, window: 1000 },
      { count: 12, window: 4000 },
    ],
  ],
  ['rates', 'off', undefined],
  ['subsites', 'LI, Acme', ['LI', 'Acme']],
  ['hostNames', 'App.Internal:80, https://b.example/', ['app.internal', 'b.example']],
  ['proxyUrl', 'proxy.example:3128', 'http://proxy.example:3128/'],
])('%s reads %j', (parser, text, value) => {
  expect(PARSERS[parser](text)).toEqual(value);
});

test.each([
  ...['-1s', '1x', '1m30', 's', '1,5s', '25h', '1e999', '1constructor'].map((text) => ['duration', text]),
  ...['localhost', 'a:65536', '::1:80', '[x]:80', 'tcp://10.0.0.1:80', 'a:-1'].map((text) => ['address', text]),
  ...['api.example', 'ftp://a', 'https://u:p@a', 'https://a/?x', 'https://a/#x', 'https://a b'].map((text) => [
    'baseUrl',
    text,
  ]),
  ...['100', '0/s', '5/0s', '5/fortnight', '1,000/min', '5/s,off', '5/s,', '5/s 9/min'].map((text) => ['rates', text]),
  ...['50', '1', '0'].map((text) => ['share', text]),
  ['positiveDuration', '0'],
  ['boolean', 'maybe'],
  ['subsites', 'LI,li'],
  ['formFields', 'client_secret=x'],
  ['formFields', 'scope'],
  ['proxyUrl', 'ftp://host'],
  ['oneLine', 'a\u200Bb'],
  ['hostNames', '*'],
])('%s refuses %j', (parser, text) => {
  expect(() => PARSERS[parser](text)).toThrow(parse.Invalid);
});

test('any duration, written out in units, reads back', () => {
  const property = fc.property(fc.nat(23), fc.nat(59), fc.nat(59), fc.nat(999), (h, m, s, ms) => {
    expect(parse.duration(`${h}h${m}m${s}s${ms}ms`)).toBe(((h * 60 + m) * 60 + s) * 1000 + ms);
    expect(parse.duration(`${s}.${String(ms).padStart(3, '0')}`)).toBe(s * 1000 + ms);
  });
  fc.assert(property, SEEDED);
});

test('any address reads back', () => {
  const property = fc.property(fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain()), fc.nat(65_535), (host, port) => {
    expect(parse.address(formatAddress({ host, port }))).toEqual({ host, port });
  });
  fc.assert(property, SEEDED);
});

test('any text gives a value in range or a clear refusal', () => {
  const property = fc.property(fc.string({ unit: fc.constantFrom(...'0159.:[]msh -') }), (text) => {
    for (const [read, most] of [
      [parse.duration, 86_400_000],
      [(each) => parse.address(each).port, 65_535],
    ]) {
      let value;
      try {
        value = read(text);
      } catch (error) {
        expect(error).toBeInstanceOf(parse.Invalid);
        continue;
      }
      expect(value).toBe(Math.abs(Math.round(value)));
      expect({ text, value }).toHaveAtMost('value', most);
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 2000 });
});

test.each([
  ['https://localhost', '', true],
  ['https://[::1]', '', true],
  ['https://api.example', '', false],
  ['https://api.example', '*', true],
  ['https://api.example', 'other,EXAMPLE', true],
  ['https://api.example', '.example', true],
  ['https://api.example', '*.example', true],
  ['https://api.example', 'pi.example', false],
  ['https://api.example', 'api.example:443', true],
  ['https://api.example', 'api.example:8443', false],
  ['https://192.0.2.7', '192.0.2.0/24', true],
  ['https://192.0.2.7', '192.0.2.8,2.7,192.0.2.0/99,192.0.2.0/', false],
  ['https://[2001:db8::1]', '2001:db8::/32', true],
])('%s with NO_PROXY=%s goes direct: %s', (url, noProxy, isDirect) => {
  expect({ isDirect: bypassesProxy(new URL(url), parse.list(noProxy)) }).toEqual({ isDirect });
});

test('a secret prints as [redacted]', () => {
  const secret = new Secret('hush');
  expect({ asText: `${secret}`, asJson: JSON.stringify(secret), inspected: inspect(secret) }).toEqual({
    asText: '[redacted]',
    asJson: '"[redacted]"',
    inspected: '[redacted]',
  });
});

test('a duration is spelt so that it reads back the same', () => {
  const readsBack = (value) => expect(parse.duration(spellDuration(value))).toBe(value);
  const examples = [[0], [999], [1000], [119_999], [120_000], [3_600_001], [86_400_000]];
  fc.assert(fc.property(fc.nat(86_400_000), readsBack), { ...SEEDED, numRuns: 500, examples });
});

test.each([
  [60_000, '60s'],
  [150_000, '2m30s'],
  [3_600_000, '60m'],
  [9_000_000, '2h30m'],
  [119_950, '119.95s'],
  [30 * 86_400_000, '30d'],
])('a limit or a lifetime of %d ms is shown as %s', (duration, shown) => {
  expect(formatExactly(duration)).toBe(shown);
});

describe('LI_RETRY_ON', () => {
  test.each([
    ['500,502, 503 504', [500, 502, 503, 504]],
    ['408,502-504', [408, 502, 503, 504]],
    ['520 \u2013 521', [520, 521]],
    ['500.0', [500]],
    ['[500; 503]', [500, 503]],
    ['off', []],
  ])('%s is %j', (text, statuses) => {
    expect(parse.retryStatuses(text)).toEqual(statuses);
  });

  test('takes 5xx for all of those', () => {
    expect(parse.retryStatuses('5XX')).toHaveLength(100);
  });

  test.each(['404', '429', '401', '200', '600', '504-502', '408-503', '500502', '50x', ',', 'true'])(
    'is not %s',
    (text) => {
      expect(() => parse.retryStatuses(text)).toThrow(/408 or statuses from 500 to 599/);
    },
  );
});
