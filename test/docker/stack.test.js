// Builds the image and runs the compose stack on a real engine, so the stack's ports must be free. .ci/run leaves it out.
// An engine that cannot pull images can use stand-ins, made of what .ci/install-tools installs on Debian for amd64:
//   node test/docker/import-stand-ins.js
//   BUILD_IMAGE=li-builder RUNTIME_IMAGE=li-runtime SERVICES=app npm run test:docker
import { afterwards } from '../support/cleanup.js';
import { call } from '../support/http.js';
import { until } from '../support/wait.js';
import { output, readSource } from '../system/support/programs.js';

const TIME_LIMIT = 900_000;
/** Keeps the test's containers and images apart from the user's own. */
const PROJECT = `li-test-${process.pid}`;
/** All of them, unless the user names some: an engine that cannot pull has no Prometheus or Grafana. */
const SERVICES = process.env.SERVICES?.split(' ') ?? [];

const env = { ...process.env };
const run = async (program, args, more) => (await output(program, args, { env: { ...env, ...more } })).trim();
const docker = (...args) => run('docker', args);
let compose;

beforeAll(async () => {
  const [program, ...first] = await docker('compose', 'version').then(
    () => ['docker', 'compose'],
    () => ['docker-compose'],
  );
  // Naming the file keeps out an override of the user's, which might point at the real API.
  compose = (...args) => run(program, [...first, '--file', 'docker-compose.yml', '--project-name', PROJECT, ...args]);
  env.HOST_PLATFORM = await docker('version', '--format', '{{.Server.Os}}/{{.Server.Arch}}');
});

test.each([
  ['the classic builder', '0'],
  ['BuildKit', '1'],
])(
  '%s builds an image that runs, also under another user',
  async (_builder, DOCKER_BUILDKIT) => {
    const args = ['BUILD_IMAGE', 'RUNTIME_IMAGE', 'HOST_PLATFORM'].flatMap((name) => ['--build-arg', name]);
    await run('docker', ['build', '--tag', PROJECT, ...args, '.'], { DOCKER_BUILDKIT });
    afterwards(() => docker('rmi', PROJECT));
    const version = await docker('run', '--rm', '--network=none', '--user=1000680000:0', PROJECT, '--version');
    expect(version).toBe(JSON.parse(readSource('package.json')).version);
  },
  TIME_LIMIT,
);

test(
  'the stack comes up, serves a search through the sidecar, and stops cleanly',
  async () => {
    try {
      await compose('up', '--build', '--detach', ...SERVICES);
      // The port is published before the app listens on it.
      const { status, json } = await until(() => call('http://127.0.0.1:8080/?q=huurrecht').catch(() => undefined));
      expect({ status, count: json.count }).toEqual({ status: 200, count: 6 });
      expect((await call('http://127.0.0.1:8643/readyz')).status).toBe(200);
      expect((await call('http://127.0.0.1:8644/_simulator')).json.tokenCalls).toBe(1);

      const containers = (await compose('ps', '--quiet', 'app', 'sidecar', 'simulator')).split('\n');
      await compose('stop');
      // One that ignored SIGTERM would have been killed, and show 137.
      const states = await docker('inspect', '--format', '{{.State.Status}} {{.State.ExitCode}}', ...containers);
      expect(states.split('\n')).toEqual(['exited 0', 'exited 0', 'exited 0']);
    } finally {
      await compose('down', '--volumes', '--rmi', 'local');
    }
  },
  TIME_LIMIT,
);
