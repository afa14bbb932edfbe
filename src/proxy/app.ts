import express, { type Express, type RequestHandler } from 'express';
import { Problem } from '../errors/problem.ts';
import type { RequestContext } from '../exchange/context.ts';
import { Exchange } from '../exchange/exchange.ts';
import { admit } from './admit.ts';
import { guard } from './guard.ts';
import { localToken } from './local-token.ts';

/** The request path. A step refuses a request by throwing a `Problem`, which server.ts turns into the answer. */
export function createProxyApp(context: RequestContext): Express {
  return express()
    .disable('x-powered-by')
    .use(admit(context))
    .use(guard(context))
    .use(localToken(context))
    .use(forward(context));
}

/** Picks the subsite, and hands the request to an exchange with the API. */
function forward(context: RequestContext): RequestHandler {
  const { judges } = context;
  const byCode = new Map(judges.map((judge) => [judge.keeper.subsite.toLowerCase(), judge]));

  return (req, res) => {
    const asked = req.headers['x-subsitecode'];
    const judge = asked ? byCode.get(String(asked).toLowerCase()) : judges[0];
    if (!judge) {
      const known = judges.map(({ keeper }) => keeper.subsite).join(',');
      throw new Problem('unknown_subsite', `X-SubSiteCode names a subsite that is not in LI_SUBSITE (${known}).`);
    }
    return new Exchange(res, res.locals.record, judge, context).run();
  };
}
