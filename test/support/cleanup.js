const pending = [];

/** Has `undo` run when the test, or the script, is over: last in, first out. */
export function afterwards(undo) {
  pending.push(undo);
}

export async function cleanUp() {
  while (pending.length > 0) await pending.pop()();
}
