import { answerFields } from '../../src/exchange/headers.ts';

function relocated(api, location, appHost) {
  const answer = { rawHeaders: ['Location', location], headers: { location } };
  return answerFields(answer, true, new URL(api), appHost)[1];
}

test.each([
  ['https://api.example', 'http://api.example/a?b#c', 'http://sidecar/a?b#c'],
  ['https://api.example', 'http://api.example', 'http://sidecar/'],
  ['https://api.example', 'HTTP://API.Example/A', 'http://sidecar/A'],
  ['https://api.example', 'http://api.example:80/a', 'http://sidecar/a'],
  ['https://api.example', 'http://api.example:443/a', 'http://sidecar/a'],
  ['https://api.example', 'https://api.example:443/a', 'http://sidecar/a'],
  ['https://api.example', 'http://api.example./a', 'http://sidecar/a'],
  ['https://api.example.', 'https://api.example/a', 'http://sidecar/a'],
  ['https://api.example', '//api.example/a', 'http://sidecar/a'],
  ['https://api.example:8443', 'http://api.example:8443/a', 'http://sidecar/a'],
  ['https://api.example:8443', 'http://api.example/a', 'http://sidecar/a'],
  ['https://[2001:db8::1]', 'http://[2001:DB8::1]/a', 'http://sidecar/a'],
  ['https://api.example/base', 'http://api.example/base/a', 'http://sidecar/a'],
])('of the API at %s, %s points at the sidecar', (api, location, expected) => {
  expect(relocated(api, location, 'sidecar')).toBe(expected);
});

test.each([
  ['https://api.example/base', 'http://api.example/login?a', 'https://api.example/login?a'],
  ['https://api.example/base', 'http://API.example.:443/basement', 'https://api.example/basement'],
  ['https://api.example/base', '//api.example/login', 'https://api.example/login'],
  ['https://api.example:8443/base', 'http://api.example/login', 'https://api.example:8443/login'],
  ['https://api.example', 'http://api.example\\a', 'https://api.example\\a'],
  ['https://api.example', '//other.example/a', 'https://other.example/a'],
])('of the API at %s, %s cannot go through the sidecar, and keeps TLS', (api, location, expected) => {
  expect(relocated(api, location, 'sidecar')).toBe(expected);
});

test.each([
  ['https://api.example', 'http://api.example:8080/a'],
  ['https://api.example', 'https://api.example:8443/a'],
  ['https://api.example:8443', 'https://api.example/a'],
  ['https://api.example', 'http://www.api.example/a'],
  ['https://api.example', 'http://api.example.other.example/a'],
  ['https://api.example', 'http://api.example@other.example/a'],
  ['https://api.example', 'ftp://api.example/a'],
  ['http://api.example', 'https://api.example/a'],
  ['http://api.example:8080', 'http://api.example/a'],
])('of the API at %s, %s names another server and stays as it is', (api, location) => {
  expect(relocated(api, location, 'sidecar')).toBe(location);
});

test.each([
  ['no Host', undefined],
  ['a Host that is too long to be one', 'a'.repeat(60_000)],
])('an app that sends %s gets a path, which cannot be taken for a host', (_what, appHost) => {
  expect(relocated('https://api.example', 'http://api.example/a', appHost)).toBe('/a');
  expect(relocated('https://api.example', 'http://api.example//a/b', appHost)).toBe('/.//a/b');
});
