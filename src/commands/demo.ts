import { SETTING_FLAGS } from '../config/flags.ts';
import type { Environment } from '../config/layers.ts';
import { loadSettings } from '../config/load.ts';
import { refuseIfBad } from '../config/problems.ts';
import { listenForStop } from '../runtime/signals.ts';
import type { Sidecar } from '../sidecar.ts';
import { Simulator } from '../simulator/simulator.ts';
import { systemClock, within } from '../util/clock.ts';
import { formatDuration } from '../util/duration.ts';
import { ExitError } from '../util/exit-error.ts';
import { listen } from '../util/listen.ts';
import { searchThroughStorm } from './demo-storm.ts';
import { DEMO_FLAGS, readFlags } from './flags.ts';
import { startForReal } from './serve.ts';

const QUERIES = ['huurrecht', 'ontslag', 'aansprakelijkheid', 'privacy', 'faillissement', 'vergunning'];
const PAUSE = 500;
/** The only settings that the demo takes. Others could send it to the real API. */
const ITS_SETTINGS = SETTING_FLAGS.filter(({ key }) => ['listen', 'adminListen', 'logLevel'].includes(key));

export async function run(args: string[], env: Environment): Promise<number> {
  const stop = listenForStop();
  const { own, flags, problems } = readFlags(args, DEMO_FLAGS, ITS_SETTINGS);
  const { storm: isStorm, seed, duration } = own;
  refuseIfBad(problems);

  const simulator = new Simulator(isStorm ? { seed } : { tokenLifetime: 3 });
  const api = await listen(() => simulator.createServer(), { host: 'localhost', port: 0 }, 'the simulator');
  const { clientId, clientSecret } = simulator.behaviour;
  const settingArgs = ITS_SETTINGS.flatMap(({ key, flag }) =>
    flags.has(key) ? `--${flag}=${flags.get(key)?.text}` : [],
  );
  const start = async (port?: string): Promise<Sidecar> => {
    const settings = await loadSettings(settingArgs, {
      LI_UPSTREAM_URL: api.url,
      LI_CLIENT_ID: clientId,
      LI_CLIENT_SECRET: clientSecret,
      LI_LISTEN: env.LI_LISTEN || port,
      LI_ADMIN_LISTEN: env.LI_ADMIN_LISTEN || port,
    });
    return startForReal(settings, { isTTY: true, write: (text) => process.stdout.write(text) }, stop.ask);
  };

  const kind = isStorm ? `that keeps failing, for ${formatDuration(duration)}` : 'whose tokens live 3 seconds';
  console.log(`The real sidecar, in front of a simulated API ${kind}.\n`);
  // When the usual ports are taken, any free ones will do.
  const sidecar = await start().catch(async (error: unknown) => {
    if (!(error instanceof ExitError)) throw error;
    const moved = await start('0');
    console.log(`\n${error.message}\nSo the demo has moved to ${moved.urls[0]} and ${moved.adminUrl}.\n`);
    return moved;
  });
  const [url = ''] = sidecar.urls;
  let isWell = true;
  if (isStorm) {
    isWell = await searchThroughStorm([url], simulator, duration, stop.first);
  } else if (await searchAcrossRenewal(url, stop.first)) {
    simulator.behaviour.tokenLifetime = 120;
    console.log(invitation(url, sidecar.adminUrl, api.url, env));
    await stop.first;
  }
  await sidecar.stop(stop.second);
  api.close();
  return isWell ? 0 : 1;
}

/** False when it was stopped on the way. */
async function searchAcrossRenewal(url: string, stopped: Promise<void>): Promise<boolean> {
  const isStopped = stopped.then(() => true);
  for (const query of QUERIES) {
    await search(url, query);
    if (await within(systemClock, PAUSE, isStopped)) return false;
  }
  return true;
}

async function search(url: string, query: string): Promise<void> {
  const response = await fetch(`${url}/search?q=${query}`);
  const { Count } = (await response.json()) as { Count?: number };
  console.log(
    `         app   search "${query}": ${response.status} ${response.statusText}, ${Count ?? 'no'} documents`,
  );
}

function invitation(proxy: string, admin: string, api: string, env: Environment): string {
  const command = env.npm_lifecycle_event === 'demo' ? 'npm run demo --' : 'li-token-proxy demo';
  return `
The app sent no credentials. From now on tokens live 2 minutes. Try:

  curl '${proxy}/search?q=huurrecht&rows=2'
  curl ${proxy}/documents/1001
  curl -X POST ${api}/_simulator/revoke    # the next search is replayed with a new token
  curl ${admin}/metrics

The status page is at ${admin}/
Ctrl-C stops everything. To see it recover from many faults at once, then run:

  ${command} --storm
`;
}
