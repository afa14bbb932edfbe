import { runSidecar } from '../support/sidecar.js';
import { scriptedApi } from '../support/upstreams.js';

test('an app that follows Link and Content-Location stays on the sidecar, and so keeps its token', async () => {
  const api = await scriptedApi((_req, res) => {
    res.setHeader('Link', [
      `<${api.url}/v2/search?start=20>; rel="next"`,
      '<https://other.example/terms>; rel=license',
    ]);
    res.setHeader('Content-Location', `${api.url}/v2/search?start=0`).end();
  });
  const sidecar = await runSidecar({ url: `${api.url}/v2` });
  const { headers, rawHeaders } = await sidecar.call('/search');
  expect(headers['content-location']).toBe(`${sidecar.url}/search?start=0`);
  expect(rawHeaders.filter((_value, index) => rawHeaders[index - 1] === 'Link')).toEqual([
    `<${sidecar.url}/search?start=20>; rel="next"`,
    '<https://other.example/terms>; rel=license',
  ]);

  await (await fetch(/<(.*?)>/.exec(headers.link)[1])).text();
  expect(api.requests[1]).toMatchObject({ url: '/v2/search?start=20', headers: { authorization: 'Bearer token-1' } });
});
