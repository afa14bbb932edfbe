import { responseHeaders } from '../../src/proxy/headers/headers.ts';

function relocated(api, location, appHost) {
  const response = { rawHeaders: ['Location', location], headers: { location } };
  return responseHeaders(response, true, new URL(api), appHost)[1];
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

describe('other headers', () => {
  const API = 'https://api.example/base';
  function rewritten(name, value, appHost = 'sidecar') {
    const response = { rawHeaders: [name, value.replaceAll('API', API)], headers: {} };
    return responseHeaders(response, true, new URL(API), appHost)[1].replaceAll(API, 'API');
  }

  test.each([
    ['Content-Location', 'API/a?b', 'http://sidecar/a?b'],
    ['content-location', '/base/a', '/a'],
    ['LINK', '<API/a?b=1,2;c>; rel="next"', '<http://sidecar/a?b=1,2;c>; rel="next"'],
    ['Link', '<API/1>;rel=prev,</base/3> ; rel=next', '<http://sidecar/1>;rel=prev,</3> ; rel=next'],
    ['Link', '<https://other.example/>, <API/2>', '<https://other.example/>, <http://sidecar/2>'],
    ['Link', '<a>; title="b, <API/c>", <API/d>', '<a>; title="b, <API/c>", <http://sidecar/d>'],
    ['Link', '<a>; title="\\", <API/c>\\\\", <API/d>', '<a>; title="\\", <API/c>\\\\", <http://sidecar/d>'],
    ['Link', '<API/a>; anchor="API/b"; title="API/c"', '<http://sidecar/a>; anchor="http://sidecar/b"; title="API/c"'],
    ['Link', '</login>', '<https://api.example/login>'],
  ])('%s: %s becomes %s', (name, value, expected) => {
    expect(rewritten(name, value)).toBe(expected);
  });

  test.each([
    ['Link', '<?page=2>; rel=next, <>; rel=self, <../a>; anchor="#b"'],
    ['Link', '<https://other.example/?from=API/a>'],
    ['Link', '<API/a'],
    ['Link', '<a>; title="b, <API/c>'],
    ['Content-Location', 'https://other.example/a'],
    ['X-Link', '<API/a>'],
  ])('%s: %s stays as it is', (name, value) => {
    expect(rewritten(name, value)).toBe(value);
  });

  test('a Host that would break a link is left out of it', () => {
    expect(rewritten('Link', '<API/a>', 'a>, <b')).toBe('</a>');
  });
});
