import { inspect } from 'node:util';
import { Invalid } from '../../src/config/parsers.ts';
import { parseRedisUrl, redisUrl } from '../../src/config/redis-url.ts';

const PLAIN = { masterName: undefined, isTls: false, username: '', password: '', database: 0 };
const at = (host, port) => ({ host, port });

test.each([
  ['redis://host', { nodes: [at('host', 6379)] }],
  ['redis://sentinel:1/', { nodes: [at('sentinel', 1)] }],
  [
    'rediss://me:p%40ss@[::1]:7/2',
    { nodes: [at('::1', 7)], isTls: true, username: 'me', password: 'p@ss', database: 2 },
  ],
  ['redis://:a,ssl=b@host', { nodes: [at('host', 6379)], password: 'a,ssl=b' }],
  // Older replicas ignore these two, and all have to meet in one database.
  ['redis://host/1?db=2&password=a', { nodes: [at('host', 6379)], database: 1 }],
  [
    'redis+sentinel://host/main/2?ssl=true',
    { nodes: [at('host', 26_379)], masterName: 'main', database: 2, isTls: true },
  ],
  ['redis+sentinel://host/main', { nodes: [at('host', 26_379)], masterName: 'main' }],
  ['redis+sentinel://:a,b@c@host:1/My%20Set/', { nodes: [at('host', 1)], masterName: 'My Set', password: 'a,b@c' }],
  [
    'rediss+sentinel://me:p%2F@a:1,[::1]:2,c/main/3',
    {
      nodes: [at('a', 1), at('::1', 2), at('c', 26_379)],
      ...{ masterName: 'main', isTls: true, username: 'me', password: 'p/', database: 3 },
    },
  ],
])('%j is understood', (text, expected) => {
  const target = parseRedisUrl(text);
  expect({ ...target, password: target.password.reveal() }).toEqual({ ...PLAIN, ...expected });
});

test.each([
  ['redis://:100%@host', 'percent-encoded'],
  ['redis://host/db', '[/database]'],
  ['redis://a:1,b:2', 'For a cluster, name one node'],
  ['redis://a,b', 'For a cluster, name one node'],
  ['redis-sentinel://host/main', 'redis+sentinel://'],
  ['redis+sentinel://host:1', '/name'],
  ['redis+sentinel://host:1/', '/name'],
  ['redis+sentinel://a:1,/main', 'host:port'],
  ['redis+sentinel://a:99999/main', 'host:port'],
  ['redis+sentinel://a:1/main/db', '[/database]'],
  ['host:6380,password=a/b=,ssl=True,abortConnect=False', 'rediss://:KEY@host:6380'],
  ['redis://:a@host:6380,ssl=True', '.NET connection string'],
  ['redis://host/0, ssl=true', '.NET connection string'],
  ['redis+sentinel://host/main,ssl=True', '.NET connection string'],
  ['redis+sentinel://:100%@a:1/main', 'percent-encoded'],
  ['redis+sentinel://a:1/100%', 'master name'],
])('%j is refused', (text, hint) => {
  expect(() => redisUrl(text)).toThrow(Invalid);
  expect(() => redisUrl(text)).toThrow(hint);
});

test.each([
  ...['ssl=true', 'ssl=True', 'SSL=1', 'ssl', 'ssl=required', 'ssl=%74rue', 'tls=true', 'tls=yes', 'useSsl=true'],
  ...['tls_enabled=on', 'sslmode=require', 'secure=true', 'scheme=tls', 'ssl=false&tls=true'],
  ...['db=0&ssl=true', 'db=0&amp;ssl=true', 'db=0?ssl=true', 'abortConnect=False,ssl=True', 'ssl=True,a=b'],
  ...['ssl_cert_reqs=required', 'ssl_cert_reqs=CERT_REQUIRED', 'ssl_ca_certs=/ca.pem', 'ssl[cafile]=ca.pem'],
  ...['verifyPeer=FULL', 'sslProtocols=tls12'],
])('?%s asks for TLS', (query) => {
  expect(parseRedisUrl(`redis://:key@host:6380?${query}`).isTls).toBe(true);
});

test.each([
  ...['', 'ssl=false', 'ssl=False', 'tls=0', 'ssl=', 'sslmode=disable', 'scheme=tcp', 'name=ssl', 'protocol=3'],
  ...['ssl_cert_reqs=none', 'ssl_cert_reqs=CERT_NONE', 'skip_verify=true', 'skip_verify=false', 'ssl_timeout=5'],
  'ssl=false&ssl_cert_reqs=required',
])('?%s leaves it to the scheme', (query) => {
  expect(parseRedisUrl(`redis://host?${query}`).isTls).toBe(false);
  expect(parseRedisUrl(`rediss://host?${query}`).isTls).toBe(true);
});

test('the password does not print', () => {
  expect(inspect(parseRedisUrl('redis+sentinel://:MARK@host/main'))).not.toContain('MARK');
});
