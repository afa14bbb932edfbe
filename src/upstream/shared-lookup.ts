import dns from 'node:dns';
import type { LookupFunction } from 'node:net';

/**
 * Looks one name up, and gives the result to all who ask meanwhile. Node runs at most two look-ups at once, on half of
 * its four threads, and cannot cancel one. A name that hangs must leave a place for the others.
 */
export function sharedLookup(): LookupFunction {
  const waiting: Parameters<LookupFunction>[2][] = [];
  return (hostname, options, callback) => {
    if (waiting.push(callback) > 1) return;
    dns.lookup(hostname, options, (...result) => {
      for (const each of waiting.splice(0)) each(...result);
    });
  };
}
