import type { Environment } from '../settings/layers.ts';

interface Command {
  name: string;
  help: string;
  /** Each command is loaded on its own: `wait` runs nothing of Express, and `serve` nothing of the simulator. */
  load(): Promise<{ run(args: string[], env: Environment): Promise<number> }>;
}

export const COMMANDS: Command[] = [
  { name: 'serve', help: 'Runs the sidecar. The default.', load: () => import('./serve.ts') },
  { name: 'check', help: 'Fetches one token and says which step failed, if any.', load: () => import('./check.ts') },
  { name: 'config', help: 'Prints each effective setting and where it came from.', load: () => import('./config.ts') },
  {
    name: 'demo',
    help: 'Runs the sidecar against the simulator, with sample traffic.',
    load: () => import('./demo.ts'),
  },
  { name: 'simulator', help: 'Runs the stand-in API alone.', load: () => import('./simulator.ts') },
  {
    name: 'wait',
    help: 'Waits until the sidecar on this host has started, for at most --timeout (60s).',
    load: () => import('./wait.ts'),
  },
  { name: 'stop', help: 'Asks the sidecar on this host to drain and exit.', load: () => import('./stop.ts') },
];
