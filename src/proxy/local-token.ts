import { unescape as percentDecode } from 'node:querystring';
import type { Request, RequestHandler, Response } from 'express';
import type { AccountSettings } from '../config/settings.ts';
import { PLACEHOLDER } from '../token/response.ts';
import { type Clock, within } from '../util/clock.ts';
import type { Limits } from '../util/limits.ts';
import { Problem } from '../util/problem.ts';
import { readText } from '../util/read-body.ts';
import { withCors } from './headers/cors-headers.ts';
import { endResponse } from './headers/end-response.ts';
import { listOf } from './headers/headers.ts';
import { isTokenRequest } from './route.ts';

interface Dependencies {
  settings: Pick<AccountSettings, 'accessKey'>;
  limits: Limits;
  clock: Clock;
}

/** Existing clients log in before they search. They get a stand-in, so their login can stay and they never see the token. */
export function localToken({ settings, limits, clock }: Dependencies): RequestHandler {
  const respond = async (req: Request, res: Response): Promise<void> => {
    const key = settings.accessKey?.current;
    if (key && !offeredSecrets(req, await readForm(req)).some((secret) => key.matches(secret))) {
      const detail = 'Send the value of LI_ACCESS_KEY as client_secret.';
      const members = { error: 'invalid_client', error_description: detail };
      // RFC 6749 §5.2: the challenge is in the scheme that the client used.
      const scheme = /^basic( |$)/i.test(req.headers.authorization ?? '') ? 'Basic' : undefined;
      throw new Problem('access_denied', detail, { status: 401, scheme, members });
    }
    const body = JSON.stringify({ access_token: key?.reveal() ?? PLACEHOLDER, token_type: 'Bearer', expires_in: 3600 });
    const headers = { 'Content-Type': 'application/json', 'Content-Length': body.length, 'Cache-Control': 'no-store' };
    endResponse(res.writeHead(200, withCors(res, 200, listOf(headers))), Buffer.from(body));
  };

  const readForm = async (req: Request): Promise<URLSearchParams> => {
    const read = readText(req, limits.localTokenRequestBytes).then((text) => ({ text }));
    const result = await within(clock, limits.headerTime, read);
    if (!result) throw new Problem('bad_request', 'The token request did not arrive in time.', { status: 408 });
    if (result.text === undefined)
      throw new Problem('bad_request', 'The token request is over 64 KiB.', { status: 413 });
    return new URLSearchParams(result.text);
  };

  return (req, res, next) => (isTokenRequest(res.locals.record) ? respond(req, res) : next());
}

/** In the form, or as Basic, where clients differ on whether they form-encode it first. */
function offeredSecrets({ headers }: Request, form: URLSearchParams): string[] {
  const basic = Buffer.from(/^basic +(.*)/i.exec(headers.authorization ?? '')?.[1] ?? '', 'base64').toString();
  const password = basic.slice(basic.indexOf(':') + 1);
  return [form.get('client_secret') ?? '', password, percentDecode(password)];
}
