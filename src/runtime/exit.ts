import { codeOf } from '../util/error-code.ts';

/** Starts to watch the standard streams, and returns the function that ends the process. */
export function prepareExit(): (exitCode: number) => Promise<never> {
  // A reader that has seen enough, such as `head`, is no failure. Output that is lost on a full disk is one.
  let outputError: string | undefined;
  process.stdout.on('error', (error) => {
    if (codeOf(error) !== 'EPIPE') outputError = codeOf(error);
  });
  process.stderr.on('error', () => {});

  return async (exitCode) => {
    if (process.stdout.writableLength > 0) await new Promise((resolve) => process.stdout.write('', resolve));
    // A failed write is reported a tick later.
    await new Promise(setImmediate);
    if (outputError) console.error(`Standard output cannot be written (${outputError}).`);
    return exitNow(exitCode || (outputError ? 1 : 0));
  };
}

/**
 * Calls that were given up must not keep the process alive. Even `process.exit` waits for a DNS look-up, which cannot
 * be cancelled and can outlast the grace period. From Node 22.15 on, `execve` replaces the process with one that
 * exits at once. The name of a look-up is private to Node: test/system/exit.test.js fails when it changes.
 */
function exitNow(exitCode: number): never {
  const { execve } = process as { execve?: (file: string, args: string[], env: object) => never };
  if (process.platform !== 'win32' && process.getActiveResourcesInfo().includes('GetAddrInfoReqWrap')) {
    execve?.(process.execPath, [process.execPath, '--eval', `process.exitCode = ${exitCode}`], {});
  }
  process.exit(exitCode);
}
