import express, { type Express, type RequestHandler } from 'express';
import type { TokenJudge } from '../retry/token-validity.ts';
import { Problem } from '../util/problem.ts';
import { type AdmitParts, admit } from './admit.ts';
import { Exchange, type ExchangeParts } from './forward/exchange.ts';
import { guard } from './guard.ts';
import { localToken } from './local-token.ts';

export interface ProxyParts extends AdmitParts {
  /** One for each subsite, with its token. The default subsite's comes first. */
  readonly judges: readonly TokenJudge[];
}

/** The request path. A step refuses a request by throwing a `Problem`, which server.ts turns into the answer. */
export function createProxyApp(parts: ProxyParts, exchangeParts: ExchangeParts): Express {
  return express()
    .disable('x-powered-by')
    .use(admit(parts))
    .use(guard(parts.settings, parts.judges))
    .use(localToken(parts))
    .use(forward(parts.judges, exchangeParts));
}

/** Picks the subsite, and hands the request to an exchange with the API. */
function forward(judges: readonly TokenJudge[], parts: ExchangeParts): RequestHandler {
  const byCode = new Map(judges.map((judge) => [judge.keeper.subsite.toLowerCase(), judge]));

  return (req, res) => {
    const asked = req.headers['x-subsitecode'];
    const judge = asked ? byCode.get(String(asked).toLowerCase()) : judges[0];
    if (!judge) {
      const known = judges.map(({ keeper }) => keeper.subsite).join(',');
      throw new Problem('unknown_subsite', `X-SubSiteCode names a subsite that is not in LI_SUBSITE (${known}).`);
    }
    return new Exchange(res, res.locals.record, judge, parts).run();
  };
}
