// Ends `npm run test:cluster` before it begins when no cluster is named, so that nothing is counted as passed.
import { namedCluster } from './support/named-cluster.js';

try {
  namedCluster();
} catch ({ message }) {
  console.error(message);
  process.exitCode = 1;
}
