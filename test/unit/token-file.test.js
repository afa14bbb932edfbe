import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { TokenFile } from '../../src/token/token-file.ts';
import { Secret } from '../../src/util/secret.ts';
import { fakeClock } from '../support/fake-clock.js';
import { tempFolder } from '../support/files.js';

function startTokenFile() {
  const clock = fakeClock();
  const folder = tempFolder();
  const path = join(folder, 'token');
  const errors = [];
  let current;
  const tokens = { current: () => current, ifUsable: (token) => token };
  const file = new TokenFile({ path, mode: 0o600, tokens, clock, onError: (code) => errors.push(code) });
  const renew = (value) => {
    current = { value: new Secret(value), askedAt: clock.now(), lifetime: 100_000 };
    file.sync();
  };
  return { clock, folder, path, errors, renew };
}

test('the expiry of the old token leaves the new one in the file', async () => {
  const { clock, folder, path, renew } = startTokenFile();
  renew('old');
  await clock.advance(50_000);
  renew('new');
  await clock.advance(50_000);
  expect(readFileSync(path, 'utf8')).toBe('new');
  await clock.advance(50_000);
  expect(readdirSync(folder)).toEqual([]);
});

test('a file that cannot be replaced leaves no copy of the token beside it', () => {
  const { folder, path, errors, renew } = startTokenFile();
  mkdirSync(path);
  renew('new');
  expect(errors).toHaveLength(1);
  expect(readdirSync(folder)).toEqual(['token']);
});
