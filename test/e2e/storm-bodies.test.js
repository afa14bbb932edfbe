import { searchThroughStorm } from '../../src/commands/demo-storm.ts';
import { search } from '../../src/simulator/search.ts';
import { Simulator } from '../../src/simulator/simulator.ts';
import { afterwards } from '../support/cleanup.js';
import { scriptedApi } from '../support/upstreams.js';

test.each([
  ['whole', (body) => body, true, /^0 of 4 searches failed/m],
  ['a byte short', (body) => body.slice(0, -1), false, /^4 of those got status 200, but not the body/m],
  ["another search's", () => JSON.stringify(search(new URLSearchParams('q=testament'))), false, /^4 of 4/m],
])('the storm checks responses with status 200 that are %s', async (_how, change, isWell, report) => {
  const log = import.meta.jest.spyOn(console, 'log').mockImplementation(() => {});
  afterwards(() => log.mockRestore());
  const { url } = await scriptedApi((req, res) =>
    res.end(change(JSON.stringify(search(new URLSearchParams(req.url.split('?')[1]))))),
  );
  expect(await searchThroughStorm([url], new Simulator(), 200, new Promise(() => {}))).toBe(isWell);
  expect(log.mock.calls.join('\n')).toMatch(report);
});
