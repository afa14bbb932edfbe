export const templateOf = ({ spec }) => (spec.jobTemplate?.spec ?? spec).template;
export const containersOf = (workload) => {
  const { initContainers = [], containers } = templateOf(workload).spec;
  return [...initContainers, ...containers];
};
export const sidecarOf = (workload) => containersOf(workload).find(({ name }) => name === 'li-token-proxy');
