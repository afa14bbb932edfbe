import type { ClientRequest } from 'node:http';
import type { Token } from '../../token/token.ts';

/** The one place where a token is put on a call to the API (RFC 6750 §2.1). It goes with the subsite that it is for. */
export function injectBearer(request: ClientRequest, token: Token, subsite: string): void {
  request.setHeader('Authorization', `Bearer ${token.value.reveal()}`);
  request.setHeader('X-SubSiteCode', subsite);
}
