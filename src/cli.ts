#!/usr/bin/env node
import { COMMANDS } from './commands/table.ts';
import { prepareExit } from './runtime/exit.ts';
import { ExitError } from './util/exit-error.ts';
import { COMMIT, VERSION } from './util/version.ts';

async function main(argv: string[]): Promise<number> {
  const [first = '-', ...rest] = argv;
  const [name, args] = first.startsWith('-') ? ['serve', argv] : [first, rest];
  if (argv.includes('--version') || argv.includes('-v')) {
    // Scripts take all of standard output as the version.
    console.log(VERSION);
    console.error(`commit ${COMMIT}`);
    return 0;
  }
  if (name === 'help' || argv.includes('--help') || argv.includes('-h')) {
    const { helpFor, overview } = await import('./commands/help.ts');
    const topic = ['help', '--help', '-h'].includes(first) ? rest[0] : first;
    const command = COMMANDS.find((candidate) => candidate.name === topic);
    console.log(command ? helpFor(command) : overview());
    return 0;
  }
  const command = COMMANDS.find((candidate) => candidate.name === name);
  if (!command) {
    throw new ExitError(2, `Unknown command. The commands are: ${COMMANDS.map((each) => each.name).join(', ')}.`);
  }
  return (await command.load()).run(args, process.env);
}

// Node's warning about an odd request target would quote it, query and all.
process.noDeprecation = true;
const exit = prepareExit();
const exitCode = await main(process.argv.slice(2)).catch((error: unknown) => {
  if (!(error instanceof ExitError)) throw error;
  console.error(error.message);
  return error.exitCode;
});
await exit(exitCode);
