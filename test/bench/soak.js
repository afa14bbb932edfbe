// npm run soak [-- --requests 120000 --seed 1 --pacing]: load on the built sidecar while all around it misbehaves.
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import { cleanUp } from '../support/cleanup.js';
import { secretVolume, tempFile } from '../support/files.js';
import { call, open } from '../support/http.js';
import { SIMULATOR_CREDENTIALS, spawnSidecar, spawnSimulator } from '../support/processes.js';
import { runRedis } from '../support/redis.js';
import { nodeUnder, SHIPPED_MEMORY_LIMIT } from '../support/shipped.js';
import { sleep, times, until } from '../support/wait.js';
import { MiB, memoryOf, seeded } from './measure.js';

const { values } = parseArgs({
  options: {
    requests: { type: 'string', default: '120000' },
    seed: { type: 'string', default: '1' },
    pacing: { type: 'boolean', default: false },
  },
});
const [REQUESTS, SEED] = [Number(values.requests), Number(values.seed)];
if (!(REQUESTS >= 1 && REQUESTS <= 2e6 && SEED >= 1 && SEED < 2 ** 31 - 1)) {
  throw new Error('--requests takes 1 to 2000000, and --seed a positive whole number.');
}
const CONNECTIONS = 32;
const TOKEN_LIFETIME = 8;
const MAX_RUN = 45 * 60_000;
const HEAP_TOLERANCE = 2 * MiB;
const RATE = '500/s';
/** All faults of one spell fall within this time, which is inside what the sidecar promises to hide. */
const SPELL = 4500;
const CALM = 4000;

const redis = await runRedis();
const simulator = await spawnSimulator([
  '--token-lifetime',
  `${TOKEN_LIFETIME}`,
  '--seed',
  `${SEED}`,
  '--rate-limit',
  // The simulator is busy too, and may read a call later than the margin of a short period allows for.
  values.pacing ? RATE.replace('/s', '/800ms') : 'off',
]);
const volume = secretVolume({ secret: 'simulator-secret' });
const collector = tempFile('gc.cjs', "process.on('SIGUSR2', () => { gc(); console.error('collected'); });");
const sidecar = await spawnSidecar(
  {
    LI_UPSTREAM_URL: simulator.url,
    LI_CLIENT_SECRET: '',
    LI_CLIENT_SECRET_FILE: volume.path('secret'),
    LI_REDIS_URL: redis.url,
    LI_RATE_LIMIT: values.pacing ? RATE : 'off',
  },
  [...nodeUnder(), '--expose-gc', '--require', collector],
);
const agent = new http.Agent({ keepAlive: true });
const failures = new Map();
let sent = 0;

/** The simulator sends the longer answers in chunks. */
const SEARCHES = [1, 1, 2, 3, 5, 10].map((rows) => `/search?q=recht&rows=${rows}`);
const DOCUMENTS = Array.from({ length: 36 }, (_, index) => `/documents/${1001 + index}`);
const UPLOAD = '/search?rows=1';
/** By path, as the simulator gives them with no sidecar in between. */
const rightBodies = new Map();

async function learnRightBodies() {
  const form = { client_id: SIMULATOR_CREDENTIALS.LI_CLIENT_ID, client_secret: secret };
  const { json } = await call(`${simulator.url}/token`, {
    method: 'POST',
    headers: { 'Content-Type': 'application/x-www-form-urlencoded' },
    body: `${new URLSearchParams({ grant_type: 'client_credentials', ...form })}`,
  });
  for (const path of [...SEARCHES, ...DOCUMENTS, UPLOAD]) {
    const { status, body } = await call(simulator.url + path, {
      headers: { Authorization: `Bearer ${json.access_token}` },
    });
    if (status !== 200) throw new Error(`The simulator answers ${path} with ${status}.`);
    rightBodies.set(path, body);
  }
  // These calls must have left the simulator's rate limit before the sidecar uses all of it.
  await sleep(1000);
}

async function send(path, options) {
  // No two searches are the same, as with real ones.
  const url = sidecar.url + (path.includes('?') ? `${path}&n=${sent}` : path);
  sent++;
  const { status, body } = await open(url, { agent, ...options })
    .then(async (response) => ({ status: response.statusCode, body: await buffer(response) }))
    .catch(({ code }) => ({ status: code }));
  if (path.endsWith('/forbidden') ? status === 401 : status === 200 && body.equals(rightBodies.get(path))) return;
  const kind = `${status} ${status === 200 ? 'with a wrong body' : (/"(?:code|Message)": ?"(.*?)"/.exec(body)?.[1] ?? '')}`;
  failures.set(kind, (failures.get(kind) ?? 0) + 1);
}

/** Bodies go by PUT: a POST that meets a closing connection must get 502, since it may have been carried out. */
async function load(isDone) {
  const random = seeded(SEED);
  const pick = (paths) => paths[Math.floor(random() * paths.length)];
  const deadline = performance.now() + MAX_RUN;
  await times(CONNECTIONS, async () => {
    while (!isDone()) {
      if (performance.now() > deadline) throw new Error('The soak did not end in time.');
      const dice = random();
      if (dice < 0.0005) await send('/documents/forbidden');
      else if (dice < 0.6) await send(pick(SEARCHES));
      else if (dice < 0.95) await send(pick(DOCUMENTS));
      else await send(UPLOAD, { method: 'PUT', body: Buffer.alloc(1 + Math.floor(random() * 50_000)) });
    }
  });
}

/** The simulator takes its orders on the port that it sometimes closes. */
const order = (path, body) =>
  until(() =>
    call(`${simulator.url}/_simulator${path}`, { method: 'POST', body: JSON.stringify(body) }).catch(() => false),
  );
const during = (field, value, normal) => async (over) => {
  await order('', { [field]: value });
  await over;
  await order('', { [field]: normal });
};

let secret = 'simulator-secret';
/** Each gets a promise that resolves when it is to end, and the time until then. */
const FAULTS = {
  revocation: () => order('/revoke'),
  tokenOutage: during('tokenStatus', 500, null),
  slowTokens: during('tokenDelay', 0.3, 0),
  apiOutage: during('apiStatus', 503, null),
  closedPort: (_over, endsAt) =>
    // Unlike the other orders this one is not repeated, since it would then end late.
    call(`${simulator.url}/_simulator/close-port`, {
      method: 'POST',
      body: JSON.stringify({ seconds: Math.max(0, endsAt - performance.now()) / 1000 }),
    }).catch(() => {}),
  idleConnectionsClosed: () => order('/close-idle'),
  async secretRotation() {
    await order('', { clientSecret: `${secret}+`, previousSecret: secret });
    secret += '+';
    volume.update({ secret });
    // The old secret works until the next rotation, which must not come before the sidecar has seen this one.
    await until(() => sidecar.stdout.split('secret file changed').length > rotations);
    rotations++;
  },
  async redisKilled(over) {
    await redis.kill();
    await over;
    await redis.start();
  },
  async redisFrozen(over) {
    redis.signal('SIGSTOP');
    await over;
    redis.signal('SIGCONT');
  },
};
let rotations = 1;
const faultCounts = Object.fromEntries(Object.keys(FAULTS).map((name) => [name, 0]));

/** In each spell, every fault has an even chance to strike, at a time and for a time of its own. */
async function misbehave(isEnough) {
  const random = seeded(SEED);
  let spells = 0;
  await order('', { errorShare: 0.001, resetShare: 0.001 });
  do {
    const startedAt = performance.now();
    const spared = random() < 0.5 ? 'redisKilled' : 'redisFrozen';
    const strikes = Object.entries(FAULTS).map(async ([name, fault]) => {
      const [from, to] = [random() * SPELL, random() * SPELL].sort((a, b) => a - b);
      // The first spell has them all, so that a short run meets each.
      if ((random() < 0.5 && spells > 0) || name === spared) return;
      faultCounts[name]++;
      await sleep(from);
      await fault(sleep(to - from), startedAt + to);
    });
    await Promise.all([...strikes, sleep(SPELL)]);
    await sleep(CALM);
    spells++;
  } while (!isEnough());
  await order('', { errorShare: 0, resetShare: 0 });
  return spells;
}

/** More 1 MiB bodies at once than the replay memory holds, each kept waiting by the API. */
async function fillReplayMemory() {
  await simulator.tell({ apiDelay: 1.5 });
  const uploads = times(48, () => send(UPLOAD, { method: 'PUT', body: Buffer.alloc(MiB) }));
  let most = 0;
  for (let look = 0; look < 25; look++)
    most = Math.max(most, await sleep(50, sidecar.metric('li_proxy_replay_buffer_bytes')));
  await uploads;
  await simulator.tell({ apiDelay: 0 });
  return most;
}

/** With no connection open and garbage collected, so that only what has leaked is left. */
async function atRest() {
  agent.destroy();
  await sleep(300);
  await simulator.order('close-idle');
  await sleep(300);
  sidecar.stderr = '';
  sidecar.child.kill('SIGUSR2');
  await sidecar.printed(/collected/);
  // A renewal may open a connection at any moment, so take the lowest of a few looks.
  const handles = [];
  for (let look = 0; look < 3; look++) {
    await sleep(100, await simulator.order('close-idle'));
    handles.push(await sidecar.metric('nodejs_active_handles'));
  }
  return {
    heap: await sidecar.metric('nodejs_heap_size_used_bytes'),
    handles: Math.min(...handles),
    resident: memoryOf(sidecar.child.pid).now,
  };
}

try {
  await learnRightBodies();
  await order('', { forbidden: ['forbidden'] });
  await load(() => sent >= 5000);
  const start = await atRest();
  const warmUp = sent;
  let spells;
  await Promise.all([
    load(() => spells),
    misbehave(() => sent - warmUp >= REQUESTS).then((count) => {
      spells = count;
    }),
  ]);
  let replayMemory;
  await Promise.all([
    load(() => replayMemory !== undefined),
    fillReplayMemory().then((bytes) => {
      replayMemory = bytes;
    }),
  ]);
  const end = await atRest();

  const counts = await simulator.counts();
  const replays = (reason) => sidecar.metric('li_proxy_replays_total', { reason });
  const saved = await sidecar.metric('li_proxy_requests_saved_total');
  const { peak } = memoryOf(sidecar.child.pid);
  const mib = (bytes) => `${(bytes / MiB).toFixed(1)} MiB`;
  const failed = [...failures.values()].reduce((sum, count) => sum + count, 0);
  const findings = [
    [
      'requests',
      `${sent}, seed ${SEED}, Node ${/node_version="(.*?)"/.exec((await call(`${sidecar.adminUrl}/metrics`)).text)[1]}`,
      true,
    ],
    ['spells of faults', `${spells}, with pacing ${values.pacing ? `at ${RATE}` : 'off'}`, true],
    [
      'faults',
      Object.entries(faultCounts)
        .map(([name, count]) => `${count} ${name}`)
        .join(', '),
      true,
    ],
    ['failed requests', `${failed} ${failed ? JSON.stringify([...failures]) : ''}`, failed === 0],
    ['expired tokens sent', counts.expiredTokens, counts.expiredTokens === 0],
    [
      'calls to the API',
      `${counts.apiCalls}, ${(counts.apiCalls / sent).toFixed(3)} for each request`,
      counts.apiCalls < 1.5 * sent,
    ],
    ['calls over the rate limit', counts.rateLimited, counts.rateLimited === 0],
    ['token calls', `${counts.tokenCalls} in ${Math.round(process.uptime())} s`, counts.tokenCalls < process.uptime()],
    ['requests saved', saved, saved > 0],
    ['replays after a 401', await replays('unauthorized'), (await replays('unauthorized')) > 0],
    ['replays on a stale connection', await replays('stale_connection'), true],
    ['replay memory at its fullest', mib(replayMemory), replayMemory > 28 * MiB && replayMemory <= 32 * MiB],
    ['heap at start and end', `${mib(start.heap)}, ${mib(end.heap)}`, end.heap < start.heap + HEAP_TOLERANCE],
    ['resident at start and end', `${mib(start.resident)}, ${mib(end.resident)}`, true],
    ['handles at start and end', `${start.handles}, ${end.handles}`, end.handles <= start.handles],
    [
      'peak resident memory',
      `${mib(peak)}; the manifests allow ${mib(SHIPPED_MEMORY_LIMIT)}`,
      peak < SHIPPED_MEMORY_LIMIT,
    ],
  ];
  for (const [name, value, isGood] of findings) console.log(`${isGood ? '    ' : 'BAD '}${name.padEnd(31)}${value}`);
  process.exitCode = findings.every(([, , isGood]) => isGood) ? 0 : 1;
} finally {
  await cleanUp();
}
