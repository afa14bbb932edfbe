import manifest from '../../package.json' with { type: 'json' };

export const VERSION: string = manifest.version;

/** scripts/build.js writes this in. Sources that run unbuilt, as in the tests, have none. */
declare const BUILD_COMMIT: string | undefined;

/** The first digits of the commit that this was built from, or "unknown". */
export const COMMIT: string = typeof BUILD_COMMIT === 'string' ? BUILD_COMMIT : 'unknown';
