import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { afterwards } from './cleanup.js';
import { ROOT } from './files.js';
import { call, readMetric } from './http.js';
import { nodeUnder } from './shipped.js';
import { until } from './wait.js';

export const CLI = join(ROOT, 'dist/cli.js');
export const SIMULATOR_CREDENTIALS = { LI_CLIENT_ID: 'app@example.com', LI_CLIENT_SECRET: 'simulator-secret' };

/** Starts a program with only PATH and `env`, and kills it at the end of the test. A missing program is an error. */
export function launch(program, args, { env, ...options } = {}) {
  const child = spawn(program, args, { env: { PATH: process.env.PATH, ...env }, ...options });
  const run = { child, stdout: '', stderr: '', isOver: false };
  for (const stream of ['stdout', 'stderr']) {
    child[stream]?.on('data', (chunk) => {
      run[stream] += chunk;
    });
  }
  child.on('error', (error) => {
    run.stderr += error.message;
  });
  run.exited = new Promise((resolve) => {
    child.on('close', (code, signal) => {
      run.isOver = true;
      resolve({ code, signal, stdout: run.stdout, stderr: run.stderr });
    });
  });
  /** Resolves to the first match of `pattern` in what the program prints. */
  run.printed = (pattern, limit) =>
    until(() => {
      const match = pattern.exec(run.stdout) ?? pattern.exec(run.stderr);
      if (!match && run.isOver) throw new Error(`${program} ended without ${pattern}:\n${run.stdout}${run.stderr}`);
      return match;
    }, limit);
  afterwards(() => {
    child.kill('SIGKILL');
  });
  return run;
}

/** The built CLI. Unless `env` says otherwise its upstream is a closed local port, never the real API. */
export function launchCli(args, env = {}, [node, ...nodeFlags] = nodeUnder()) {
  return launch(node, [...nodeFlags, CLI, ...args], {
    env: { LI_UPSTREAM_URL: 'http://127.0.0.1:1', ...env },
  });
}

export const runCli = (args, env) => launchCli(args, env).exited;

/** The built sidecar on free ports, once it listens. */
export async function spawnSidecar(env, nodeCommand) {
  const ports = { LI_LISTEN: '127.0.0.1:0', LI_ADMIN_LISTEN: '127.0.0.1:0' };
  const run = launchCli([], { ...SIMULATOR_CREDENTIALS, ...ports, ...env }, nodeCommand);
  const [, url, adminUrl] = await run.printed(/"proxy":"([^" ]+).*"admin":"([^"]+)"/, 30_000);
  return Object.assign(run, {
    url,
    adminUrl,
    metric: (name, labels) => readMetric(adminUrl, name, labels),
    ready: () => until(async () => (await call(`${adminUrl}/readyz`)).status === 200),
  });
}

/** The built simulator on a free port. */
export async function spawnSimulator(flags = []) {
  const run = launchCli(['simulator', '--listen', '127.0.0.1:0', ...flags]);
  const [, url] = await run.printed(/is at (\S+)\. /);
  return Object.assign(run, {
    url,
    counts: async () => (await call(`${url}/_simulator`)).json,
    tell: (behaviour) => call(`${url}/_simulator`, { method: 'POST', body: JSON.stringify(behaviour) }),
    order: (action) => call(`${url}/_simulator/${action}`, { method: 'POST' }),
  });
}
