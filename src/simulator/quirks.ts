import { randomBytes } from 'node:crypto';
import type { Request, Response } from 'express';

const page = (title: string): string => `<!doctype html><title>${title}</title><h1>${title}</h1>`;

/** Surprises that a real API may have for a call with a good token. Each answers, or returns nothing to let the call pass. */
export const QUIRKS = {
  'needs-version': (req: Request, res: Response) =>
    req.baseUrl === '' && res.status(400).json({ Message: `An API version is required for ${req.originalUrl}.` }),
  'login-redirect': (req: Request, res: Response) =>
    res
      .status(302)
      .location(`/Account/Login?ReturnUrl=${encodeURIComponent(req.originalUrl)}`)
      .end(),
  maintenance: (_req: Request, res: Response) => res.type('html').send(page('Down for maintenance')),
};
export type Quirk = keyof typeof QUIRKS;
export const QUIRK_NAMES = Object.keys(QUIRKS) as Quirk[];

/** As from a CDN that takes the sidecar for a robot. */
export function firewall(res: Response): Response {
  const headers = { 'CF-Ray': `${randomBytes(8).toString('hex')}-AMS`, 'CF-Mitigated': 'challenge' };
  return res.status(403).set(headers).type('html').send(page('Access denied'));
}
