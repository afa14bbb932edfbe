import request from 'supertest';
import { connect } from '../support/http.js';
import { spawnSimulator } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';

const FORM = { grant_type: 'client_credentials', client_id: 'app@example.com', client_secret: 'simulator-secret' };
const login = ({ url }, fields) =>
  request(url)
    .post('/token')
    .type('form')
    .send({ ...FORM, ...fields });
const tokenFrom = async (simulator) => (await login(simulator).expect(200)).body.access_token;
const get = ({ url }, token, path = '/search') => request(url).get(path).auth(token, { type: 'bearer' });

test('/token answers 200, 400 and 500 as the vendor documents', async () => {
  const simulator = await runSimulator();
  expect((await login(simulator)).body).toEqual({
    access_token: expect.any(String),
    token_type: 'bearer',
    expires_in: 3600,
  });
  await login(simulator, { client_id: undefined, client_secret: undefined })
    .auth('app%40example.com', 'simulator-secret')
    .expect(200);
  await login(simulator, { client_secret: 'no' }).expect(400, /"error":"invalid_client","error_description"/);
  await login(simulator, { grant_type: 'password' }).expect(400, /unsupported_grant_type/);
  await request(simulator.url)
    .post('/v2/token')
    .send(FORM)
    .expect(400, /invalid_request/);
  await request(simulator.url).post('/_simulator').send({ tokenStatus: 500 }).expect(200);
  expect(Object.keys((await login(simulator).expect(500)).body)).toEqual(['Code', 'Message', 'ErrorId']);
});

test("a token that is unknown, expired, revoked or another subsite's gets 401", async () => {
  const simulator = await runSimulator();
  const token = await tokenFrom(simulator);
  await get(simulator, 'made-up').expect(401);
  await get(simulator, token).set('X-SubSiteCode', 'OTHER').expect(401);
  await get(simulator, token).expect(200);
  await request(simulator.url).post('/_simulator/revoke');
  await get(simulator, token).expect(401);
  simulator.behaviour.tokenLifetime = 0;
  await get(simulator, await tokenFrom(simulator)).expect(401, /expired/);
  expect(simulator.counts).toMatchObject({ unknownTokens: 3, expiredTokens: 1 });
});

test('search pages and sorts three dozen documents', async () => {
  const simulator = await runSimulator();
  const token = await tokenFrom(simulator);
  const { body } = await get(simulator, token, '/v1/search?start=30&rows=40&sort=PUBLICATION_DATE_DESC&fq=a|b&fq=c');
  expect({
    count: body.Count,
    documents: body.Documents.length,
    lastDate: body.Documents.at(-1).PublicationDate,
  }).toEqual({ count: 36, documents: 6, lastDate: 20210113 });
  await get(simulator, token, '/documents/1').expect(404);
});

test('every case has an ECLI of its own in CaseNumber, and a search for it finds that case alone', async () => {
  const simulator = await runSimulator();
  const token = await tokenFrom(simulator);
  const filter = 'fq=Jurisdiction_HF%3A2|010_Nederland|010_Rechtspraak|250_Uitspraak';
  const { Documents } = (await get(simulator, token, `/search?q=*&${filter}&start=0&rows=40`)).body;
  expect(Documents).toHaveLength(36);
  for (const document of Documents) {
    expect(document.DocumentType).toBe('Rechtspraak');
    const [, ecli] = / (ECLI:NL:VOORB:\d{4}:\d+)$/.exec(document.CaseNumber);
    await get(simulator, token, `/search?q=${ecli}&${filter}`).expect({ Count: 1, Documents: [document] });
  }
});

test.each([
  ['huurrecht', 6],
  ['2022', 12],
  ['huurrecht 2022', 2],
  ['1999', 0],
  ['ecli%3Anl%3Avoorb%3A2021%3A1001', 1],
  ['ECLI:NL:VOORB:2021:100', 0],
  ['voorb', 0],
  ['202', 0],
])('a search for %s counts %d', async (q, count) => {
  const simulator = await runSimulator();
  expect((await get(simulator, await tokenFrom(simulator), `/search?q=${q}`)).body.Count).toBe(count);
});

test.each([
  [undefined, 'application/json'],
  ['*/*', 'application/json'],
  ['image/png', 'application/json'],
  ['application/json, application/xml', 'application/json'],
  ['text/html,application/xml;q=0.9,*/*;q=0.8', 'application/json'],
  ['application/xml', 'application/xml'],
  ['application/json;q=0.5, text/xml', 'text/xml'],
])('Accept: %s gets %s', async (accept, type) => {
  const simulator = await runSimulator();
  const token = await tokenFrom(simulator);
  for (const path of ['/search', '/documents/1001']) {
    const response = await get(simulator, token, path).set(accept ? { Accept: accept } : {});
    expect(response).toMatchObject({ status: 200, type, headers: { vary: 'Accept' } });
    expect(response.text[0]).toBe(type.endsWith('xml') ? '<' : '{');
  }
});

test.each([
  [1, []],
  [6, ['800', '800', expect.any(String), '0']],
])('a search for %d rows is answered in chunks only if it is long', async (rows, sizes) => {
  const simulator = await runSimulator();
  const fields = `Host: localhost\r\nConnection: close\r\nAuthorization: Bearer ${await tokenFrom(simulator)}`;
  const bytes = await connect(simulator.url, `GET /search?rows=${rows} HTTP/1.1\r\n${fields}\r\n\r\n`).closed;
  expect(bytes.split('\r\n').filter((line) => /^[\da-f]+$/.test(line))).toEqual(sizes);
});

test('on request, a response comes chunked in three pieces, with time between them', async () => {
  const simulator = await runSimulator({ pieceDelay: 0.1 });
  const fields = `Host: localhost\r\nConnection: close\r\nAuthorization: Bearer ${await tokenFrom(simulator)}`;
  const askedAt = performance.now();
  const bytes = await connect(simulator.url, `GET /documents/1001 HTTP/1.1\r\n${fields}\r\n\r\n`).closed;
  expect(performance.now() - askedAt).toBeGreaterThan(190);
  const [, , second, , third, , end] = bytes.split('\r\n\r\n')[1].split('\r\n');
  expect({ second, third, end }).toEqual({
    second: expect.stringMatching(/^[\da-f]+$/),
    third: expect.stringMatching(/^[\da-f]+$/),
    end: '0',
  });
});

test('the command takes its behaviour from flags, and refuses an order that it does not know', async () => {
  const simulator = await spawnSimulator(['--cancel-old', '--token-lifetime', '90s', '--rate-limit', '2/min']);
  const [old, { body }] = [await tokenFrom(simulator), await login(simulator)];
  expect(body.expires_in).toBe(90);
  await get(simulator, old).expect(401);
  await get(simulator, body.access_token).expect(200);
  await get(simulator, body.access_token).expect(429).expect('Retry-After', /^\d+$/);
  expect(await simulator.tell({ tokenLife: 1 })).toMatchObject({
    status: 400,
    text: expect.stringContaining('invalid: tokenLife'),
  });
});
