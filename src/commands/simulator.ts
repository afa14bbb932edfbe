import { refuseIfBad } from '../config/problems.ts';
import { listenForStop } from '../runtime/signals.ts';
import { Simulator } from '../simulator/simulator.ts';
import { runStorm } from '../simulator/storm.ts';
import { listen } from '../util/listen.ts';
import { readFlags, SIMULATOR_FLAGS } from './flags.ts';

/** Reads no variables: they may hold real credentials. */
export async function run(args: string[]): Promise<number> {
  const stop = listenForStop();
  const { own, problems } = readFlags(args, SIMULATOR_FLAGS, []);
  refuseIfBad(problems);

  const { listen: address, storm, ...behaviour } = own;
  const simulator = new Simulator(behaviour);
  const listener = await listen(() => simulator.createServer(), address, '--listen');
  const { clientId, clientSecret } = simulator.behaviour;
  const secret = own.clientSecret ? '…' : clientSecret;
  console.log(`The simulator is at ${listener.url}. Point a sidecar at it with:`);
  console.log(`  LI_UPSTREAM_URL=${listener.url} LI_CLIENT_ID=${clientId} LI_CLIENT_SECRET=${secret}`);
  const calm = new AbortController();
  if (storm) void runStorm(simulator, calm.signal, (what) => console.log(`Storm: ${what}.`));
  await stop.first;
  calm.abort();
  listener.close();
  return 0;
}
