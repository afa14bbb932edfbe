import * as z from 'zod/mini';

const seconds = z.number().check(z.gte(0), z.lte(366 * 86_400));
const delay = z.number().check(z.gte(0), z.lte(86_400));
const errorStatus = z.nullable(z.int().check(z.gte(400), z.lte(599)));

/** What the simulator can be told. Times are in seconds. */
const Behaviour = z.strictObject({
  clientId: z.string(),
  clientSecret: z.string(),
  /** Accepted as well, as while a secret is being rotated. */
  previousSecret: z.nullable(z.string()),
  tokenLifetime: seconds,
  tokenDelay: delay,
  apiDelay: delay,
  /** Every token call, or every API call, fails with this status. */
  tokenStatus: errorStatus,
  apiStatus: errorStatus,
  cancelOld: z.boolean(),
  rateLimit: z.nullable(z.strictObject({ requests: z.int().check(z.gte(1)), seconds })),
});

export type Behaviour = z.infer<typeof Behaviour>;
export const BehaviourChange = z.partial(Behaviour);

export const DEFAULT_BEHAVIOUR: Behaviour = {
  clientId: 'app@example.com',
  clientSecret: 'simulator-secret',
  previousSecret: null,
  tokenLifetime: 3600,
  tokenDelay: 0,
  apiDelay: 0,
  tokenStatus: null,
  apiStatus: null,
  cancelOld: false,
  rateLimit: null,
};
