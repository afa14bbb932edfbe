import { setTimeout as sleep } from 'node:timers/promises';
import express, { type Response, type Router } from 'express';
import type { Behaviour } from './behaviour.ts';
import { DOCUMENTS } from './documents.ts';
import { search } from './search.ts';
import { toXml, type Value } from './xml.ts';

/** A longer response goes in chunks of this size, as from a server that sends what it has written so far. */
const CHUNK = 2048;
const PIECES = 3;

/** What the API serves to a request with a valid token. */
export function apiRoutes(behaviour: Behaviour): Router {
  return express
    .Router()
    .all('/search', (req, res) => {
      respond(res, 'SearchResult', search(new URLSearchParams(req.url.replace(/^[^?]*/, ''))), behaviour);
    })
    .get('/documents/:id', (req, res, next) => {
      const { id } = req.params;
      const document = DOCUMENTS.find(({ Id }) => Id === id) ?? (behaviour.endless && { ...DOCUMENTS[0], Id: id });
      return document ? respond(res, 'Document', document, behaviour) : next();
    })
    .use((_req, res) => res.status(404).json({ Message: 'Not found.' }));
}

/** XML goes only to a client that likes it best. A browser ranks XML above JSON, but HTML above both. */
function respond(res: Response, root: string, value: Value, { pieceDelay }: Behaviour): void {
  const type = res.req.accepts('application/json', 'application/xml', 'text/xml', 'text/html') || '';
  const isXml = type.endsWith('/xml');
  const body = Buffer.from(isXml ? toXml(root, value) : JSON.stringify(value));
  res.vary('Accept').type(isXml ? type : 'application/json');
  if (pieceDelay > 0) void sendInPieces(res, body, pieceDelay);
  else if (body.length <= CHUNK) res.send(body);
  else sendInChunks(res, body);
}

/** As from an IIS server that writes a response while it makes it. */
async function sendInPieces(res: Response, body: Buffer, seconds: number): Promise<void> {
  const size = Math.ceil(body.length / PIECES);
  for (let at = 0; at < body.length; at += size) {
    if (at > 0) await sleep(seconds * 1000, undefined, { ref: false });
    res.write(body.subarray(at, at + size));
  }
  res.end();
}

/** The chunks leave together, in one write. */
function sendInChunks(res: Response, body: Buffer): void {
  // Node 26 joins the chunks of a corked response, and corks the response itself unless its socket is corked already.
  res.socket?.cork();
  for (let at = 0; at < body.length; at += CHUNK) res.write(body.subarray(at, at + CHUNK));
  // This also uncorks the socket.
  res.end();
}
