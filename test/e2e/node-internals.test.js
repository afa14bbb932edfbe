// Holds Node to the behaviour that src/ relies on and that Node does not document. These use none of src/.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { connect, serve } from '../support/http.js';
import { until } from '../support/wait.js';

const GET = 'GET / HTTP/1.1\r\nHost: localhost\r\n\r\n';

/** The unsent answers to `count` requests on one connection. */
async function openResponses(count) {
  const responses = [];
  const { url } = await serve(http.createServer((_req, res) => responses.push(res)));
  const app = connect(url, GET.repeat(count));
  await until(() => responses.length === count);
  return { app, responses };
}

describe('a pipelined response', () => {
  test("has no socket until the event 'socket' tells of its turn", async () => {
    const [first, second] = (await openResponses(2)).responses;
    expect(second.socket).toBeNull();
    const turn = once(second, 'socket');
    first.end();
    expect((await turn)[0]).toBe(second.req.socket);
  });
});

test('shouldKeepAlive tells whether a connection stays open, and closes it after the response when set to false', async () => {
  const {
    app,
    responses: [res],
  } = await openResponses(1);
  expect(res).toHaveProperty('shouldKeepAlive', true);
  res.shouldKeepAlive = false;
  res.end();
  expect(await app.closed).toContain('Connection: close\r\n');
});

test("a connection's _httpMessage is the response whose turn it is, and is gone after the last", async () => {
  const [first, second] = (await openResponses(2)).responses;
  const { socket } = first;
  expect(socket._httpMessage).toBe(first);
  await once(first.end(), 'close');
  expect(socket._httpMessage).toBe(second);
  await once(second.end(), 'close');
  expect(socket._httpMessage).toBeNull();
});

test("an agent's addRequest gets each request, and the socket tells with 'free' when it can take another", async () => {
  const { port } = await serve(http.createServer((_req, res) => res.setHeader('X-Seen', 'yes').end()));
  const socket = net.connect(port, '127.0.0.1');
  const agent = Object.assign(new http.Agent({ keepAlive: true }), { addRequest: (req) => req.onSocket(socket) });
  for (const _round of [1, 2]) {
    http.get({ agent }, (response) => response.resume());
    await once(socket, 'free');
    expect(socket._httpMessage.res.headers['x-seen']).toBe('yes');
    socket._httpMessage = null;
  }
  agent.addRequest = (req) => req.onSocket(undefined, new Error('No connection'));
  expect((await once(http.get({ agent }), 'error'))[0].message).toBe('No connection');
});
