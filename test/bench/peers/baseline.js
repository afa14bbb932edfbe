// The four required libraries, joined in the obvious way, with default options.
import express from 'express';
import { createProxyMiddleware } from 'http-proxy-middleware';
import NodeCache from 'node-cache';
import { Histogram, register } from 'prom-client';

const { UPSTREAM, PORT } = process.env;
const cache = new NodeCache();
const duration = new Histogram({ name: 'request_seconds', help: 'Request time.', labelNames: ['method', 'code'] });

async function renew() {
  const body = new URLSearchParams({ grant_type: 'client_credentials', client_id: 'id', client_secret: 'secret' });
  const { access_token, expires_in } = await (await fetch(`${UPSTREAM}/token`, { method: 'POST', body })).json();
  cache.set('token', access_token, expires_in);
  setTimeout(renew, expires_in * 500);
}
await renew();

express()
  .get('/metrics', async (_req, res) => res.send(await register.metrics()))
  .use((req, res, next) => {
    const stop = duration.startTimer({ method: req.method });
    res.on('finish', () => stop({ code: res.statusCode }));
    req.headers.authorization = `Bearer ${cache.get('token')}`;
    next();
  })
  .use(createProxyMiddleware({ target: UPSTREAM, changeOrigin: true }))
  .listen(PORT, '127.0.0.1');
