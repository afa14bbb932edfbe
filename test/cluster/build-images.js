// Builds the images of the cluster tests into a folder. With that folder in CLUSTER_IMAGES, the tests build none.
import { cleanUp } from '../support/cleanup.js';
import { buildImages } from './support/images.js';

const [folder] = process.argv.slice(2);
try {
  if (!folder) throw new Error('Name a folder for the images.');
  await buildImages(folder);
} finally {
  await cleanUp();
}
