import { RecordCipher } from '../../src/redis/record-cipher.ts';
import { Secret } from '../../src/util/secret.ts';

const SCOPE = ['token', 'https://api.example/token', 'LI', ''];
const RECORD = { token: 'made-up-token', askedAt: 1_800_000_000_000, lifetime: 3_600_000 };
const cipher = (id = 'app@example.com', secret = 'simulator-secret', scope = SCOPE) =>
  new RecordCipher({ clientId: { current: new Secret(id) }, clientSecret: { current: new Secret(secret) } }, scope);

test('a v1 record, as stored by any release, is found and opens', () => {
  expect(cipher().keyOf('token')).toBe('li-token-proxy:{7eab212fe7fa018220c9fa8cba4cf5ab}:token');
  const stored =
    'v1.BegbJE_T7nij0yLWGJCEpuLLLXQsuGHB5ZSq-oZB7uQX3JAbfgRZSG_pmZxCZ5f4gN1GdnMlHs-b8o3ZedLF8bFsefJOmGfdGxBjytCRoAlZ3IKbT2QS8kVmshLQfviO';
  expect(cipher().open('token', stored)).toEqual(RECORD);
});

test('a record opens only with the same id, secret, scope and kind', () => {
  const sealed = cipher().seal('token', RECORD);
  const others = [cipher('other'), cipher(undefined, 'other'), cipher(undefined, undefined, ['other'])];
  expect(cipher().open('token', sealed)).toEqual(RECORD);
  expect(cipher().open('failure', sealed)).toBeUndefined();
  expect(others.map((other) => other.open('token', sealed))).toEqual([undefined, undefined, undefined]);
  expect(new Set([cipher(), ...others].map((each) => each.keyOf('token'))).size).toBe(4);
  expect(cipher().seal('token', RECORD)).not.toBe(sealed);
});

test('a record with any byte changed, cut short, or of another format is a miss', () => {
  const sealed = cipher().seal('token', RECORD);
  const bytes = Buffer.from(sealed.slice(3), 'base64url');
  const damaged = [...bytes.keys()].flatMap((at) => [
    bytes.subarray(0, at),
    bytes.map((byte, index) => byte ^ (index === at)),
  ]);
  const texts = [
    '',
    'garbage',
    sealed.replace('v1', 'v2'),
    ...damaged.map((each) => `v1.${each.toString('base64url')}`),
  ];
  expect(texts.filter((text) => cipher().open('token', text) !== undefined)).toEqual([]);
});
