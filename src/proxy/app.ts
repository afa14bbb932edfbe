import express, { type Express, type RequestHandler } from 'express';
import type { TokenValidity } from '../retry/token-validity.ts';
import { Problem } from '../util/problem.ts';
import { type AdmitDependencies, admit } from './admit.ts';
import { Exchange, type ExchangeDependencies } from './forward/exchange.ts';
import { guard } from './guard.ts';
import { localToken } from './local-token.ts';

export interface ProxyDependencies extends AdmitDependencies {
  /** One for each subsite, with its token. The default subsite's comes first. */
  readonly subsites: readonly TokenValidity[];
}

/** The request path. A step refuses a request by throwing a `Problem`, which server.ts turns into the response. */
export function createProxyApp(deps: ProxyDependencies, exchangeDeps: ExchangeDependencies): Express {
  return express()
    .disable('x-powered-by')
    .use(admit(deps))
    .use(guard(deps.settings, deps.subsites))
    .use(localToken(deps))
    .use(forward(deps.subsites, exchangeDeps));
}

/** Picks the subsite, and hands the request to an exchange with the API. */
function forward(subsites: readonly TokenValidity[], deps: ExchangeDependencies): RequestHandler {
  const byCode = new Map(subsites.map((validity) => [validity.tokenManager.subsite.toLowerCase(), validity]));

  return (req, res) => {
    const asked = req.headers['x-subsitecode'];
    const validity = asked ? byCode.get(String(asked).toLowerCase()) : subsites[0];
    if (!validity) {
      const known = subsites.map(({ tokenManager }) => tokenManager.subsite).join(',');
      throw new Problem('unknown_subsite', `X-SubSiteCode names a subsite that is not in LI_SUBSITE (${known}).`);
    }
    return new Exchange(res, res.locals.record, validity, deps).run();
  };
}
