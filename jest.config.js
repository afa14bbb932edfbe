const common = {
  // Not .tools/, where several packages have the same name.
  roots: ['<rootDir>/test', '<rootDir>/src'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2022', experimental: { keepImportAttributes: true } } }] },
  setupFilesAfterEnv: ['<rootDir>/test/support/jest-setup.js'],
};

export default {
  testTimeout: 30_000,
  // The tests mostly wait on sockets, so more workers than cores is faster.
  maxWorkers: 3,
  testSequencer: '<rootDir>/.ci/slowest-first.js',
  // With --coverage. It sees the code that runs inside Jest, and not the built sidecars that tests start.
  coverageProvider: 'v8',
  collectCoverageFrom: ['src/**/*.ts'],
  coverageReporters: ['json-summary'],
  projects: [
    { ...common, displayName: 'node', testMatch: ['<rootDir>/test/{unit,e2e}/*.test.js'] },
    { ...common, displayName: 'system', testMatch: ['<rootDir>/test/system/*.test.js'] },
    { ...common, displayName: 'docker', testMatch: ['<rootDir>/test/docker/*.test.js'] },
    {
      ...common,
      displayName: 'cluster',
      testMatch: ['<rootDir>/test/cluster/*.test.js'],
      globalSetup: '<rootDir>/test/cluster/support/load-images.js',
      // Its tests run side by side, so the end of one must not clean up after the others.
      setupFilesAfterEnv: [],
    },
  ],
};
