import express, { type Express, type RequestHandler, type Response } from 'express';
import type { TokenValidity } from '../retry/token-validity.ts';
import type { RequestRecord } from '../telemetry/request-record.ts';
import { Problem } from '../util/problem.ts';
import { type AdmitDependencies, admit } from './admit.ts';
import type { Exchange } from './forward/exchange.ts';
import { guard } from './guard.ts';
import { localToken } from './local-token.ts';

interface Client {
  /** For each subsite, its token manager and what is known of its token. The default subsite comes first. */
  readonly subsites: readonly TokenValidity[];
  createExchange(res: Response, record: RequestRecord, validity: TokenValidity): Exchange;
}

/** The request path. A step refuses a request by throwing a `Problem`, which server.ts turns into the response. */
export function createProxyApp(deps: AdmitDependencies, client: Client): Express {
  return express()
    .disable('x-powered-by')
    .use(admit(deps))
    .use(guard(deps.settings, client.subsites))
    .use(localToken(deps))
    .use(forward(client));
}

/** Picks the subsite, and hands the request to forward/exchange.ts, which sends it to the API with that subsite's token. */
function forward(client: Client): RequestHandler {
  const { subsites } = client;
  const byCode = new Map(subsites.map((each) => [each.tokenManager.subsite.toLowerCase(), each]));

  return (req, res) => {
    const asked = req.headers['x-subsitecode'];
    const validity = asked ? byCode.get(String(asked).toLowerCase()) : subsites[0];
    if (!validity) {
      const known = subsites.map(({ tokenManager }) => tokenManager.subsite).join(',');
      throw new Problem('unknown_subsite', `X-SubSiteCode names a subsite that is not in LI_SUBSITE (${known}).`);
    }
    return client.createExchange(res, res.locals.record, validity).run();
  };
}
