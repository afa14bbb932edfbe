import { cleanUp } from '../../support/cleanup.js';
import { tempFolder } from '../../support/files.js';
import { KUBECTL, output } from '../../system/support/programs.js';
import { archiveOf, buildImages, IMAGES } from './images.js';
import { namedCluster } from './named-cluster.js';

/** Jest runs this once, before the first test. */
export default async function loadImages() {
  const { context, loadImage } = namedCluster();
  const { env } = process;
  try {
    const about = await output(KUBECTL, ['--context', context, 'get', '--raw', '/version'], { env });
    console.log(`\nThe cluster ${context} runs Kubernetes ${JSON.parse(about).gitVersion}.`);
    const folder = env.CLUSTER_IMAGES || tempFolder();
    if (!env.CLUSTER_IMAGES) await buildImages(folder);
    for (const name of Object.keys(IMAGES)) {
      await output('sh', ['-c', `${loadImage} "$0"`, archiveOf(folder, name)], { env });
    }
  } finally {
    await cleanUp();
  }
}
