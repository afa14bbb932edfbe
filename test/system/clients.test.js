// Runs the clients in docs/examples against the built sidecar.
import { readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, extname, join } from 'node:path';
import { ROOT, tempFile } from '../support/files.js';
import { spawnSidecar } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { example } from './support/examples.js';
import { output } from './support/programs.js';

const DOTNET_ROOT = join(ROOT, '.tools/dotnet/lib/dotnet');

const RUN = {
  sh: (file) => output('sh', [file]),
  // Debian's libraries are installed for Debian's Python, which may not be the first on PATH.
  py: (file) => output('/usr/bin/python3', [file]),
  java: (file) => output('java', [file]),
  mjs(file) {
    symlinkSync(join(ROOT, 'node_modules'), join(dirname(file), 'node_modules'));
    return output(process.execPath, [file]);
  },
  go(file) {
    const env = { GO111MODULE: 'off', GOPATH: '/usr/share/gocode', CGO_ENABLED: '0' };
    return output('go', ['run', file], { env: { ...env, GOCACHE: join(ROOT, '.tools/go-cache') } });
  },
  cs(file) {
    const cwd = dirname(file);
    // With no source of packages, nothing is downloaded. Only compiling ahead of time would need one.
    writeFileSync(
      join(cwd, 'nuget.config'),
      '<configuration><packageSources><clear/></packageSources></configuration>',
    );
    const env = {
      HOME: cwd,
      DOTNET_ROOT,
      DOTNET_NOLOGO: '1',
      DOTNET_CLI_TELEMETRY_OPTOUT: '1',
      DOTNET_CLI_WORKLOAD_UPDATE_NOTIFY_DISABLE: '1',
      DOTNET_GENERATE_ASPNET_CERTIFICATE: 'false',
      DOTNET_SYSTEM_GLOBALIZATION_INVARIANT: '1',
    };
    const args = ['run', '--disable-build-servers', '--property:PublishAot=false', '--file', file];
    return output(join(DOTNET_ROOT, 'dotnet'), args, { cwd, env });
  },
};
const EXAMPLES = readdirSync(join(ROOT, 'docs/examples'));
const SEARCHES = EXAMPLES.filter((name) => /^search\./i.test(name));
const LOGINS = EXAMPLES.filter((name) => name.startsWith('login-'));
const SIX_FOUND = /^6\n$|^{"Count":6,/;
/** .NET is slow to compile, and the first run of the Go example compiles its libraries. */
const TIME_LIMIT = 120_000;

async function setUp(env) {
  const simulator = await runSimulator();
  const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: simulator.url, LI_LISTEN: 'localhost:0', ...env });
  const run = (name, edit = (code) => code) =>
    RUN[extname(name).slice(1)](tempFile(name, edit(example(name, sidecar.url))));
  const logins = () => sidecar.metric('li_proxy_requests_total', { route: '/token', code: 200 });
  return { simulator, run, logins };
}

test('every example is run, here or in web-page.test.js', () => {
  expect([...SEARCHES, ...LOGINS, 'web-page.js'].sort()).toEqual(EXAMPLES.toSorted());
});

test.each(SEARCHES)(
  '%s finds its documents without a login',
  async (name) => {
    const { simulator, run, logins } = await setUp();
    expect(await run(name)).toMatch(SIX_FOUND);
    expect({ localLogins: await logins(), tokenCalls: simulator.counts.tokenCalls }).toEqual({
      localLogins: undefined,
      tokenCalls: 1,
    });
  },
  TIME_LIMIT,
);

describe.each([
  ['any secret', {}, 'unused'],
  ['the access key as its secret', { LI_ACCESS_KEY: 'k+e/y=' }, 'k+e/y='],
])('with %s', (_what, env, secret) => {
  test.each(LOGINS)(
    '%s logs in at the sidecar, and finds its documents',
    async (name) => {
      const { simulator, run, logins } = await setUp(env);
      expect(await run(name, (code) => code.replaceAll('unused', secret))).toMatch(SIX_FOUND);
      expect({ localLogins: await logins(), tokenCalls: simulator.counts.tokenCalls }).toEqual({
        localLogins: 1,
        tokenCalls: 1,
      });
    },
    TIME_LIMIT,
  );
});

test.each([
  ['login-requests-oauthlib.py', /.*OAUTHLIB_INSECURE_TRANSPORT.*/, 'InsecureTransportError'],
  ['login-openid-client.mjs', /.*allowInsecureRequests.*/, 'OAUTH_HTTP_REQUEST_FORBIDDEN'],
])('%s refuses plain http without the line that allows it', async (name, line, error) => {
  const { run } = await setUp();
  await expect(run(name, (code) => code.replace(line, ''))).rejects.toThrow(error);
});
