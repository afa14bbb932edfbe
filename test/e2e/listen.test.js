import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { listen } from '../../src/util/listen.ts';
import { afterwards } from '../support/cleanup.js';
import { open } from '../support/http.js';

test('to stop accepting does not cut a response that is written but not yet flushed', async () => {
  const body = Buffer.alloc(32 * 1024 * 1024);
  const listener = await listen(
    () => http.createServer((_req, res) => res.end(body)),
    { host: '127.0.0.1', port: 0 },
    '',
  );
  afterwards(listener.close);
  const response = await open(listener.url);
  listener.stopAccepting();
  expect((await buffer(response)).length).toBe(body.length);
});
