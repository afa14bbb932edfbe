import type { Environment } from '../config/layers.ts';
import { CHECK_FLAGS, DEMO_FLAGS, type OwnFlags, SIMULATOR_FLAGS, WAIT_FLAGS } from './flags.ts';

export interface Command {
  name: string;
  /** One line, for the list of commands. */
  help: string;
  /** What its own help adds to that. */
  more: string;
  flags?: OwnFlags;
  /** The keys of the settings that its help lists. */
  settings?: string[] | 'all';
  example: string;
  /** Each command is loaded on its own: `wait` runs nothing of Express, and `serve` nothing of the simulator. */
  load(): Promise<{ run(args: string[], env: Environment): Promise<number> }>;
}

const AS_SERVE = 'It takes the same settings as serve, whose help lists them.';

export const COMMANDS: Command[] = [
  {
    name: 'serve',
    help: 'Runs the sidecar. This is the default command.',
    more: 'A flag beats a variable, which beats the settings file. Secrets have no flag. SIGTERM lets the requests in flight finish, and then stops it.',
    settings: 'all',
    example: 'serve --client-id you@example.com --client-secret-file ./key',
    load: () => import('./serve.ts'),
  },
  {
    name: 'check',
    help: 'Fetches a token, calls the API once, and says which step failed.',
    more: `It exits with 1 if there is no token, or if the API cannot be reached, fails, blocks the call or refuses the token. ${AS_SERVE}`,
    flags: CHECK_FLAGS,
    settings: ['config'],
    example: 'check --path /documents/1001 --json',
    load: () => import('./check.ts'),
  },
  {
    name: 'config',
    help: 'Prints each setting, where it came from, and what is wrong.',
    more: `A secret is shown as its length and a short fingerprint. ${AS_SERVE}`,
    settings: ['config'],
    example: 'config --config li-token-proxy.yaml',
    load: () => import('./config.ts'),
  },
  {
    name: 'demo',
    help: 'Runs the sidecar against the simulator, with sample traffic.',
    more: 'It needs no credentials, and never calls the real API.',
    flags: DEMO_FLAGS,
    settings: ['listen', 'adminListen', 'logLevel'],
    example: 'demo --storm',
    load: () => import('./demo.ts'),
  },
  {
    name: 'simulator',
    help: 'Runs the stand-in API alone.',
    more: 'It reads no variables, since those may hold real credentials.',
    flags: SIMULATOR_FLAGS,
    example: 'simulator --token-lifetime 30s --rate-limit 100/min',
    load: () => import('./simulator.ts'),
  },
  {
    name: 'wait',
    help: 'Waits until the sidecar on this host has started.',
    more: 'It needs no credentials, and exits with 1 when the time is up.',
    flags: WAIT_FLAGS,
    settings: ['adminListen', 'config'],
    example: 'wait --timeout 30s',
    load: async () => ({ run: (await import('./wait-and-stop.ts')).wait }),
  },
  {
    name: 'stop',
    help: 'Asks the sidecar on this host to finish its requests and exit.',
    more: 'It needs no credentials. The sidecar must run with LI_QUITQUITQUIT=true.',
    settings: ['adminListen', 'config'],
    example: 'stop --admin-listen localhost:8643',
    load: async () => ({ run: (await import('./wait-and-stop.ts')).stop }),
  },
];
