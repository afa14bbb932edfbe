import { execFileSync } from 'node:child_process';
import { tempFolder } from './files.js';
import { freePort } from './http.js';
import { launch } from './processes.js';

/** A real redis-server that keeps nothing on disk. `flagsFor` gets its port. */
export async function runRedis(flagsFor = (port) => ['--port', port]) {
  const port = String(await freePort());
  const redis = { port, url: `redis://127.0.0.1:${port}` };
  redis.start = async () => {
    redis.run = launch('redis-server', ['--bind', '127.0.0.1', '--save', '', '--dir', tempFolder(), ...flagsFor(port)]);
    await redis.run.printed(/Ready to accept/);
  };
  redis.signal = (signal) => redis.run.child.kill(signal);
  redis.kill = () => redis.signal('SIGKILL') && redis.run.exited;
  redis.cli = (...args) => execFileSync('redis-cli', ['-p', port, ...args], { encoding: 'utf8' }).trim();
  redis.keys = (kind = '*') => redis.cli('KEYS', `*:${kind}`).split('\n').filter(Boolean);
  await redis.start();
  return redis;
}
