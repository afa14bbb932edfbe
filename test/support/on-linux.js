/** A test that needs Linux. Elsewhere it is reported as skipped. */
export const onLinux = process.platform === 'linux' ? test : test.skip;
