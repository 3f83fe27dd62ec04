// Puts a scripted agent on loopback, at the port in PORT.
import express from 'express';
import type { RequestHandler } from 'express';

const port = Number(process.env.PORT);
export const url = `http://127.0.0.1:${port}/`;

export function serve(card: RequestHandler, jsonRpc: RequestHandler): void {
  express().use('/.well-known/agent-card.json', card).use(jsonRpc).listen(port, '127.0.0.1');
}
