import { join } from 'node:path';
import { ROOT } from '../../support/files.js';
import { freePort } from '../../support/http.js';
import { launch } from '../../support/processes.js';
import { NODE_24, readSource } from './programs.js';

const dockerfile = readSource('Dockerfile');
const execForm = (pattern) => JSON.parse(pattern.exec(dockerfile)[1]);

/** What a container gets from the image, unless its manifest says otherwise. */
export const IMAGE = {
  entrypoint: execForm(/^ENTRYPOINT (.*)/m),
  args: execForm(/^CMD (.*)/m),
  healthcheck: execForm(/^HEALTHCHECK [^[]*(.*)/m),
  env: Object.fromEntries([...dockerfile.matchAll(/^ENV (\w+)=(.*)/gm)].map(([, name, value]) => [name, value])),
};

/** A network namespace without one: each port that a pod uses becomes a free one on this machine's loopback. */
export async function podNetwork() {
  const [proxy, admin] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  return {
    proxyUrl: `http://${proxy}`,
    adminUrl: `http://${admin}`,
    // Set only where a manifest leaves the default, so that one which moves a port is found out.
    defaults: { LI_LISTEN: proxy },
    places: { 'localhost:8642': proxy, [IMAGE.env.LI_ADMIN_LISTEN]: admin },
  };
}

/** Runs a container of our image as a process. `places` maps its paths and addresses to this machine's. */
export function runAsProcess({ entrypoint, args, env }, places) {
  const all = { '/nodejs/bin/node': NODE_24, '/app/dist': join(ROOT, 'dist'), ...places };
  const pattern = new RegExp(Object.keys(all).join('|'), 'g');
  const move = (text) => text.replace(pattern, (place) => all[place]);
  // As in Docker and Kubernetes, another entry point also drops the image's arguments.
  const [program, ...rest] = [...(entrypoint ?? IMAGE.entrypoint), ...(args ?? (entrypoint ? [] : IMAGE.args))].map(
    move,
  );
  const moved = Object.fromEntries(Object.entries({ ...IMAGE.env, ...env }).map(([name, text]) => [name, move(text)]));
  // Never the default, which is the real API.
  if (!moved.LI_UPSTREAM_URL?.startsWith('http://127.0.0.1:')) moved.LI_UPSTREAM_URL = 'http://127.0.0.1:1';
  return launch(program, rest, { env: moved });
}
