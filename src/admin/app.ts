import express, { type Express, type Request, type RequestHandler, type Response } from 'express';
import type { Metrics } from '../telemetry/metrics.ts';
import { hostOf, isLoopback } from '../util/hosts.ts';
import { readinessFailure, startupFailure } from './probes.ts';
import { statusOf } from './status.ts';
import type { SidecarView } from './view.ts';

const HEADERS = {
  'Cache-Control': 'no-store',
  'X-Content-Type-Options': 'nosniff',
  'Content-Security-Policy': "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
};

/** The admin port. `quit` is given only when LI_QUITQUITQUIT allows it. */
export function createAdminApp(view: SidecarView, metrics: Metrics, quit: (() => void) | undefined): Express {
  const probe =
    (failureOf: (view: SidecarView) => string | undefined): RequestHandler =>
    (_req, res) => {
      const failure = failureOf(view);
      say(res, failure ? 503 : 200, failure ?? 'ok');
    };

  return express()
    .disable('x-powered-by')
    .disable('etag')
    .set('env', 'production')
    .set('json spaces', 2)
    .use((_req, res, next) => {
      res.set(HEADERS);
      next();
    })
    .get('/livez', (_req, res) => say(res, 200, 'ok'))
    .get('/startupz', probe(startupFailure))
    .get('/readyz', probe(readinessFailure))
    .get('/metrics', async (_req, res) => {
      res.setHeader('Content-Type', metrics.registry.contentType).end(await metrics.scrape());
    })
    .get('/status', (_req, res) => {
      res.json(statusOf(view));
    })
    .get('/', async (req, res) => {
      const { renderPage } = await import('./page.ts');
      res.send(renderPage(statusOf(view), req.query.refresh !== 'off'));
    })
    .post('/quitquitquit', (req, res) => {
      if (!quit) return say(res, 403, 'The sidecar was not started with LI_QUITQUITQUIT=true.');
      if (!isLocalProgram(req))
        return say(res, 403, 'Only a program on this host may stop the sidecar, over loopback.');
      res.once('close', quit);
      say(res, 200, 'stopping');
    })
    .use((_req, res) => say(res, 404, 'Not found. This is the admin port: API calls go to the port in LI_LISTEN.'));
}

/** Not `send`, which may answer a conditional request with 304. */
function say(res: Response, status: number, text: string): void {
  res.status(status).type('text').end(`${text}\n`);
}

/** A browser sends Origin with every POST that a page makes. */
function isLocalProgram({ socket, headers }: Request): boolean {
  const isFromPage = headers.origin !== undefined || headers['sec-fetch-site'] !== undefined;
  return !isFromPage && isLoopback(socket.remoteAddress ?? '') && isLoopback(hostOf(headers.host ?? '') ?? '');
}
