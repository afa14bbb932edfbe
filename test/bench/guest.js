// npm run bench:guest [-- --loads downloads,uploads --limit 256 --plain]:
// the worst loads under a memory limit of cgroup v2, which counts the kernel's socket buffers. It runs memory.js in an
// emulated machine with Debian's kernel, on a copy of this Node. Trust the memory figures, and not the times.
// Needs Debian's qemu-system-x86, busybox-static and cpio.
import { execFileSync, spawn } from 'node:child_process';
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { parseArgs } from 'node:util';
import { buildSync } from 'esbuild';
import { cleanUp } from '../support/cleanup.js';
import { ROOT, tempFolder } from '../support/files.js';
import { SHIPPED_MEMORY_LIMIT } from '../support/shipped.js';
import { MiB } from './measure.js';

const MAX_RUN = 45 * 60_000;
const { values } = parseArgs({
  options: {
    plain: { type: 'boolean' },
    loads: { type: 'string' },
    limit: { type: 'string', default: `${SHIPPED_MEMORY_LIMIT / MiB}` },
    dist: { type: 'string', default: join(ROOT, 'dist') },
  },
});
if (!/^[\w,]*$/.test(values.loads ?? '') || !/^\d+$/.test(values.limit)) throw new Error('Bad --loads or --limit.');

const passedOn = [values.plain && '--plain', values.loads && `--loads ${values.loads}`];
const work = tempFolder();
const root = join(work, 'root');
const shell = (line) => execFileSync('sh', ['-ec', line], { cwd: work, encoding: 'utf8', stdio: 'pipe' });
const copy = (from, to) => cpSync(from, join(root, to), { recursive: true, dereference: true });

function fillRoot() {
  for (const folder of ['dev', 'proc', 'sys', 'tmp']) mkdirSync(join(root, folder), { recursive: true });
  copy('/bin/busybox', 'bin/sh');
  copy('/bin/busybox', 'bin/busybox');
  copy(process.execPath, 'bin/node');
  for (const library of execFileSync('ldd', [process.execPath], { encoding: 'utf8' }).match(/\/\S+/g)) {
    copy(library, library.startsWith('/lib') ? library : `usr/lib/${basename(library)}`);
  }
  copy(values.dist, 'project/dist');
  copy(join(ROOT, 'config/kubernetes'), 'project/config/kubernetes');
  buildSync({
    entryPoints: [join(ROOT, 'test/bench/memory.js')],
    outfile: join(root, 'project/test/bench/memory.mjs'),
    bundle: true,
    format: 'esm',
    platform: 'node',
    banner: { js: "import{createRequire}from'node:module';const require=createRequire(import.meta.url);" },
  });
  const init = `#!/bin/sh
    export PATH=/bin
    for kind in proc:/proc sysfs:/sys devtmpfs:/dev cgroup2:/sys/fs/cgroup; do busybox mount -t \${kind%:*} none \${kind#*:}; done
    echo +memory >/sys/fs/cgroup/cgroup.subtree_control
    busybox ip link set lo up
    ulimit -n 65536
    echo "Linux $(busybox uname -r), Node $(node --version), a limit of ${values.limit} MiB"
    node /project/test/bench/memory.mjs --limit ${values.limit} ${passedOn.filter(Boolean).join(' ')}
    echo "exit code $?"
    busybox poweroff -f`;
  writeFileSync(join(root, 'init'), init, { mode: 0o755 });
}

try {
  fillRoot();
  shell(`apt-get download "$(apt-cache depends linux-image-cloud-amd64 | grep -o 'linux-image-[0-9].*' | head -1)"
    dpkg-deb --fsys-tarfile linux-image*.deb | tar x --wildcards -O './boot/vmlinuz*' >kernel
    cd root && find . | cpio --create --format newc --quiet >../initrd`);
  const machine = '-accel tcg,thread=multi -cpu max -smp 2 -m 8G -nic none -nographic -no-reboot'.split(' ');
  const boot = ['-kernel', 'kernel', '-initrd', 'initrd', '-append', 'console=ttyS0 loglevel=0 panic=-1'];
  const options = { cwd: work, stdio: ['ignore', 'pipe', 'inherit'], timeout: MAX_RUN };
  process.exitCode = 1;
  let hasBooted = false;
  for await (const line of createInterface(spawn('qemu-system-x86_64', [...machine, ...boot], options).stdout)) {
    const [greeting] = /Linux \d.*/.exec(line) ?? [];
    hasBooted ||= greeting !== undefined;
    if (hasBooted) console.log(greeting ?? line);
    if (line === 'exit code 0') process.exitCode = 0;
  }
} finally {
  await cleanUp();
}
