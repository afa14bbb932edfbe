import { dirname } from 'node:path';
import { parse } from 'yaml';
import { tempFolder } from '../../support/files.js';
import { HELM, KUBECTL, output, readSource } from './programs.js';

/** The first block of code that begins with `start`, as a user would copy it. */
export function blockAt(start, page = 'docs/kubernetes.md') {
  const blocks = [...readSource(page).matchAll(/^```\w+\n(.*?)^```/gms)].map(([, text]) => text);
  const block = blocks.find((text) => text.startsWith(start));
  if (!block) throw new Error(`${page} has no block that starts with "${start.trim()}".`);
  return block;
}

/** The text of the block whose first line is the comment `title`. */
export const snippet = (title) => blockAt(`# ${title}\n`);

export const fromManual = (title) => parse(snippet(title));

/** Runs the check that ends a recipe, and gives the number that it prints. `start` is how its block begins. */
export async function countSidecars(start, cwd) {
  const env = { HOME: tempFolder(), PATH: [dirname(HELM), dirname(KUBECTL), process.env.PATH].join(':') };
  // Where grep counts none, it also ends with 1.
  const printed = await output('bash', ['-c', `${blockAt(start)}true`], { cwd, env });
  return Number.parseInt(printed.trim().split('\n').at(-1), 10);
}
