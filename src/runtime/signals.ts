import { closeSync } from 'node:fs';
import { isatty } from 'node:tty';

interface StopRequests {
  /** A signal that asks to stop, or `ask`. */
  first: Promise<void>;
  /** A further signal: stop waiting. */
  second: Promise<void>;
  ask(): void;
}

/** Under `npm start`, one Ctrl-C arrives twice: from the terminal, and passed on by npm. */
const ECHO_TIME = 50;

/** A second one of these cuts the requests in flight. Without a handler, SIGQUIT would dump the secret to disk. */
const STOP = ['SIGTERM', 'SIGINT', 'SIGQUIT'];
/** The system often sends these more than once, so a second one does not hurry the stop. */
const WIND_DOWN = ['SIGXCPU', 'SIGPWR'];
/** Without a handler these end the process at once, or, for SIGUSR1, open a debugger port that shows the secret. */
const IDLE = ['SIGUSR1', 'SIGUSR2', 'SIGALRM', 'SIGVTALRM'];

const terminals = (): number[] => [0, 1, 2].filter(isatty);

/** On a terminal, SIGHUP means that it has closed. Elsewhere it asks for a reload, and files are followed anyway. */
function meanings(): { windDown: string[]; idle: string[] } {
  return terminals().length > 0
    ? { windDown: [...WIND_DOWN, 'SIGHUP'], idle: IDLE }
    : { windDown: WIND_DOWN, idle: [...IDLE, 'SIGHUP'] };
}

/** From now on, no signal that tools commonly send cuts a request. Handlers of preloaded scripts still run. */
export function listenForStop(): StopRequests {
  let ask = (): void => {};
  let hurry = (): void => {};
  const first = new Promise<void>((resolve) => {
    ask = resolve;
  });
  const second = new Promise<void>((resolve) => {
    hurry = resolve;
  });
  let signalledAt: number | undefined;
  const onSignal = (): void => {
    signalledAt ??= performance.now();
    if (performance.now() - signalledAt > ECHO_TIME) hurry();
    ask();
  };
  const { windDown, idle } = meanings();
  for (const signal of STOP) process.on(signal, onSignal);
  for (const signal of windDown) process.on(signal, () => ask());
  for (const signal of idle) process.on(signal, () => {});
  // As it exits, Node 20 restores the settings of its terminal, and aborts with a core dump if that has closed.
  for (const fd of terminals()) process.on('exit', () => isatty(fd) || closeSync(fd));
  return { first, second, ask };
}

/** Tells of each signal that the sidecar does nothing about. */
export function onIdleSignal(listener: (signal: string) => void): void {
  for (const signal of meanings().idle) process.on(signal, () => listener(signal));
}
