import * as z from 'zod/mini';
import { QUIRK_NAMES } from './quirks.ts';
import { LIMIT_KINDS } from './quota.ts';

const seconds = z.number().check(z.gte(0), z.lte(366 * 86_400));
const delay = z.number().check(z.gte(0), z.lte(86_400));
const share = z.number().check(z.gte(0), z.lte(1));
const count = z.int().check(z.gte(1));
const errorStatus = z.int().check(z.gte(400), z.lte(599));

/** What the simulator can be told, as JSON to `POST /_simulator`, and how it starts. Shares run from 0 to 1. Times are in seconds. */
export const Behaviour = z.strictObject({
  clientId: z._default(z.string(), 'app@example.com'),
  clientSecret: z._default(z.string(), 'simulator-secret'),
  /** Accepted as well, as while a secret is being rotated. */
  previousSecret: z._default(z.nullable(z.string()), null),
  /** How long new tokens live, and how long each token call and API call takes. */
  tokenLifetime: z._default(seconds, 3600),
  tokenDelay: z._default(delay, 0),
  apiDelay: z._default(delay, 0),
  /** Above 0, each response goes chunked in three pieces, this far apart. */
  pieceDelay: z._default(delay, 0),
  /** Every token call, or every API call, fails with this status. */
  tokenStatus: z._default(z.nullable(errorStatus), null),
  apiStatus: z._default(z.nullable(errorStatus), null),
  /** The shares of API calls that get `errorStatus`, and a reset. `seed` decides which. */
  errorShare: z._default(share, 0),
  errorStatus: z._default(errorStatus, 502),
  resetShare: z._default(share, 0),
  seed: z._default(z.int(), 1),
  /** The ids of documents that answer 401 to every token. */
  forbidden: z._default(z.array(z.string()), []),
  /** The share of all other ids that do so. The seed decides which, so each stays open or closed. */
  closedShare: z._default(share, 0),
  /** Any id gives a document, so that a crawler does not run out. */
  endless: z._default(z.boolean(), false),
  /** A firewall answers every API call with 403 and a web page. */
  blocked: z._default(z.boolean(), false),
  /** How long a new token is refused, as by a server that has not heard of it yet. */
  tokenLag: z._default(delay, 0),
  /** Each new token cancels the earlier ones. */
  cancelOld: z._default(z.boolean(), false),
  /** Calls beyond, say, `{"requests": 100, "seconds": 60}` are turned away. quota.ts has the ways of counting. */
  rateLimit: z._default(z.nullable(z.strictObject({ requests: count, seconds })), null),
  limitKind: z._default(z.enum(LIMIT_KINDS), 'sliding'),
  burst: z._default(count, 10),
  maxConcurrent: z._default(z.nullable(count), null),
  /** How it says that a limit is reached. */
  limitStatus: z._default(errorStatus, 429),
  retryAfter: z._default(z.boolean(), true),
  announceLimit: z._default(z.boolean(), false),
  /** One of the surprises in quirks.ts. */
  quirk: z._default(z.nullable(z.enum(QUIRK_NAMES)), null),
});

export type Behaviour = z.infer<typeof Behaviour>;
export const DEFAULT_BEHAVIOUR = Behaviour.parse({});
export const PortClosure = z.strictObject({ seconds: delay });
