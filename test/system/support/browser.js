import { chromium } from 'playwright-core';
import { output } from './programs.js';

/** The Chromium on PATH. It resolves no name, so it can reach nothing but the test's own servers. */
export async function startBrowser() {
  const executablePath = (await output('sh', ['-c', 'command -v chromium'])).trim();
  const args = ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'];
  return chromium.launch({ executablePath, args });
}
