const HOW = `The cluster tests were not run. They never use the current context unasked, so name a cluster in two variables:

  CLUSTER_CONTEXT     its context in your kubeconfig, such as kind-kind
  CLUSTER_LOAD_IMAGE  a command that loads the image archive after it, such as: kind load image-archive

They make and delete namespaces named li-test-*. To start a cluster just for them, run: .ci/cluster npm run test:cluster`;

export function namedCluster() {
  const { CLUSTER_CONTEXT: context, CLUSTER_LOAD_IMAGE: loadImage } = process.env;
  if (!context || !loadImage) throw new Error(HOW);
  return { context, loadImage };
}
