interface StopRequests {
  /** SIGTERM, SIGINT or `ask`. */
  first: Promise<void>;
  /** A further signal: stop waiting. */
  second: Promise<void>;
  ask(): void;
}

/** Under `npm start`, one Ctrl-C arrives twice: from the terminal, and passed on by npm. */
const ECHO_TIME = 50;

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
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  return { first, second, ask };
}
