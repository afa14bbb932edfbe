import { createHash, randomUUID } from 'node:crypto';
import { createServer, type Server, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import express, { type Express, type NextFunction, type Request, type Response, type Router } from 'express';
import { Behaviour, DEFAULT_BEHAVIOUR, PortClosure } from './behaviour.ts';
import { firewall, QUIRKS } from './quirks.ts';
import { VendorQuota } from './quota.ts';
import { apiRoutes } from './routes.ts';
import { seeded } from './seeded.ts';
import { Tokens } from './tokens.ts';

const subsiteOf = (req: Request): string => (req.get('x-subsitecode') || 'LI').toUpperCase();
const pause = (seconds: number): Promise<void> => sleep(seconds * 1000, undefined, { ref: false });

/** A stand-in for the Legal Intelligence API. docs/outages.md says what is the vendor's word, and what a guess. */
export class Simulator {
  readonly behaviour: Behaviour;
  readonly tokens = new Tokens();
  readonly counts = { tokenCalls: 0, tokensIssued: 0, apiCalls: 0, expiredTokens: 0, unknownTokens: 0, rateLimited: 0 };
  readonly #app: Express;
  readonly #servers: Server[] = [];
  readonly #quota: VendorQuota;
  #dice: () => number;

  constructor(behaviour: Partial<Behaviour> = {}) {
    this.behaviour = { ...DEFAULT_BEHAVIOUR, ...behaviour };
    this.#dice = seeded(this.behaviour.seed);
    this.#quota = new VendorQuota(this.behaviour, () => performance.now());
    const api = express
      .Router()
      .post('/token', express.urlencoded(), (req, res) => this.#grantToken(req, res))
      .use(express.raw({ type: () => true, limit: '8mb' }), (req, res, next) => this.#admit(req, res, next))
      .use(apiRoutes(this.behaviour));
    this.#app = express()
      .disable('x-powered-by')
      .use('/_simulator', this.#controls())
      .use(['/v1', '/v2'], api)
      .use(api)
      .use((error: { status?: number }, _req: Request, res: Response, _next: NextFunction) => {
        res.status(error.status ?? 500).json({ Message: 'The request cannot be read.' });
      });
  }

  createServer(): Server {
    const server = createServer({ maxHeaderSize: 128 * 1024 }, this.#app);
    this.#servers.push(server);
    return server;
  }

  /** Cuts every connection, and refuses new ones for a while. */
  closePort(seconds: number): void {
    for (const server of this.#servers.filter(({ listening }) => listening)) {
      const { address: host, port } = server.address() as AddressInfo;
      const reopen = (): unknown => server.listen({ host, port, backlog: 4096 });
      server.close().closeAllConnections();
      // Meanwhile this timer may be all that keeps the process alive.
      setTimeout(reopen, seconds * 1000);
    }
  }

  #controls(): Router {
    return express
      .Router()
      .get('/', (_req, res) => res.json(this.counts))
      .post('/', express.json({ type: () => true }), (req, res) => {
        const { data, error } = Behaviour.safeParse(req.body);
        if (!data) {
          const wrong = error.issues.flatMap((issue) => ('keys' in issue ? issue.keys : issue.path.join('.')));
          return res
            .status(400)
            .json({ Message: `Unknown or invalid: ${wrong.join(', ')}.`, Known: DEFAULT_BEHAVIOUR });
        }
        // The schema fills in defaults, but what was not named stays as it is.
        const named = Object.entries(data).filter(([name]) => name in req.body);
        Object.assign(this.behaviour, Object.fromEntries(named));
        if ('seed' in req.body) this.#dice = seeded(data.seed);
        return res.json({ Message: 'Changed.' });
      })
      .post('/revoke', (_req, res) => {
        this.tokens.revoke();
        res.json({ Message: 'Every token is revoked.' });
      })
      .post('/close-port', express.json({ type: () => true }), (req, res) => {
        const { data } = PortClosure.safeParse(req.body);
        if (!data) return res.status(400).json({ Message: 'Say for how long, as in {"seconds": 0.6}.' });
        res.once('close', () => this.closePort(data.seconds));
        return res.json({ Message: 'The port is closing.' });
      })
      .post('/close-idle', (_req, res) => {
        for (const server of this.#servers) server.closeIdleConnections();
        res.json({ Message: 'Idle connections are closed.' });
      });
  }

  async #grantToken(req: Request, res: Response): Promise<unknown> {
    const { behaviour } = this;
    this.counts.tokenCalls++;
    if (behaviour.tokenDelay) await pause(behaviour.tokenDelay);
    if (behaviour.tokenStatus) return fault(res, behaviour.tokenStatus);

    const refuse = (error: string, error_description: string): Response =>
      res.status(400).json({ error, error_description });
    const form = req.body as Record<string, string> | undefined;
    if (!form) return refuse('invalid_request', 'The body must be application/x-www-form-urlencoded.');
    if (form.grant_type !== 'client_credentials') return refuse('unsupported_grant_type', 'Use client_credentials.');
    const [id, secret] = basicCredentials(req) ?? [form.client_id, form.client_secret];
    if (id !== behaviour.clientId || (secret !== behaviour.clientSecret && secret !== behaviour.previousSecret)) {
      return refuse('invalid_client', 'The client id or secret is incorrect.');
    }

    if (behaviour.cancelOld) this.tokens.revoke(subsiteOf(req));
    this.counts.tokensIssued++;
    const token = this.tokens.issue(subsiteOf(req), behaviour.tokenLifetime, behaviour.tokenLag);
    return res.json({ access_token: token, token_type: 'bearer', expires_in: Math.floor(behaviour.tokenLifetime) });
  }

  async #admit(req: Request, res: Response, next: NextFunction): Promise<unknown> {
    this.counts.apiCalls++;
    const { errorShare, errorStatus, resetShare, blocked } = this.behaviour;
    if (blocked) return firewall(res);
    const luck = this.#dice();
    if (luck < errorShare) return fault(res, errorStatus);
    if (luck < errorShare + resetShare) return req.socket.resetAndDestroy();
    if (this.#isClosed(/^\/documents\/([^/]+)/.exec(req.path)?.[1])) {
      return res.status(401).json({ Message: 'This document is not in your subscription.' });
    }
    if (!this.#isWithinQuota(res)) return undefined;
    const verdict = this.tokens.classify(
      /^Bearer (.*)/i.exec(req.get('authorization') ?? '')?.[1] ?? '',
      subsiteOf(req),
    );
    if (this.behaviour.apiDelay) await pause(this.behaviour.apiDelay);
    const { apiStatus, quirk } = this.behaviour;
    if (verdict === 'valid') return apiStatus ? fault(res, apiStatus) : (quirk && QUIRKS[quirk](req, res)) || next();
    this.counts[`${verdict}Tokens`]++;
    return res
      .status(401)
      .set('WWW-Authenticate', 'Bearer error="invalid_token"')
      .json({ Message: `The token is ${verdict}.` });
  }

  #isClosed(id: string | undefined): boolean {
    if (id === undefined) return false;
    const { forbidden, closedShare, seed } = this.behaviour;
    const lot = createHash('sha256').update(`${seed} ${id}`).digest().readUInt32BE() / 2 ** 32;
    return lot < closedShare || forbidden.includes(id);
  }

  /** Counts the call, or turns it away. */
  #isWithinQuota(res: Response): boolean {
    const { rateLimit, announceLimit, retryAfter, limitStatus } = this.behaviour;
    if (rateLimit && announceLimit) res.set('RateLimit-Policy', `"api";q=${rateLimit.requests};w=${rateLimit.seconds}`);
    const wait = this.#quota.admit();
    if (wait === 0) {
      res.once('close', () => this.#quota.end());
      return true;
    }
    this.counts.rateLimited++;
    if (retryAfter) res.set('Retry-After', `${Math.ceil(wait / 1000)}`);
    res.status(limitStatus).json({ Message: STATUS_CODES[limitStatus] });
    return false;
  }
}

function fault(res: Response, status: number): Response {
  return res
    .status(status)
    .json({ Code: 'SimulatedFault', Message: 'The simulator was told to fail.', ErrorId: randomUUID() });
}

/** RFC 6749 §2.3.1 */
function basicCredentials(req: Request): string[] | undefined {
  const encoded = /^Basic (.+)/i.exec(req.get('authorization') ?? '')?.[1];
  if (!encoded) return undefined;
  const pair = Buffer.from(encoded, 'base64').toString().split(':');
  return pair.map((part) => percentDecode(part.replaceAll('+', ' ')));
}
