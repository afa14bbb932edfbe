import { isBackground } from '../../src/proxy/headers/priority.ts';

test.each([
  'u=7',
  'u=07',
  'u=7, i',
  'i,u=7',
  'i=?0 \t,\t u=7',
  'u=1, u=7',
  'u=7;why=crawl; late',
  'a="u=1, \\"b\\\\", u=7',
  'a=( 1 "b";c  :YQ==: );d=-1.5, e=(), *f=text/plain, g=:YQ:, u=7',
])('%j is background', (header) => {
  expect(isBackground(header)).toBe(true);
});

test.each([
  undefined,
  '',
  'i',
  'u=0',
  'u=6',
  'u=8',
  'u=77',
  'u=-7',
  'u=7, u=3',
  'u=7, u',
  'u=7.0',
  'u="7"',
  'u=(7)',
  'uu=7',
  'i;u=7',
  'a="b, u=7"',
])('%j has no urgency of 7', (header) => {
  expect(isBackground(header)).toBe(false);
});

test.each([
  '7',
  'U=7',
  'u = 7',
  'u=7 i',
  'u=7 ;i',
  'u=7;',
  'u=7,',
  'u=7, ',
  ', u=7',
  'u=7,,i',
  'u=7, I',
  'u=7, a=',
  'u=7, a="b',
  'u=7, a="\\n"',
  'u=7, a="é"',
  'u=7, a=?2',
  'u=7, a=1.',
  'u=7, a=1.2345',
  'u=7, a=(1,2)',
  'u=7, a=(1"b")',
  'u=7, a=:Y:',
  'u=0000000000000007',
])('%j cannot be read, and counts as absent', (header) => {
  expect(isBackground(header)).toBe(false);
});
