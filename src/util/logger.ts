import { type Logger, pino } from 'pino';

export type { Logger };

/** Lines that an output had to drop. */
export interface Gap {
  dropped: number;
  reason: string;
}

export interface Output {
  isTTY?: boolean;
  write(text: string): unknown;
  /** Calls back when the output takes lines again after dropping some. */
  onGap?(listener: (gap: Gap) => void): void;
}

/** JSON lines; on a terminal, text. */
export function createLogger(level: string, output: Output): Logger {
  const log = pino(
    {
      level,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    { write: (line) => output.write(output.isTTY ? asText(line) : line) },
  );
  output.onGap?.((gap) => log.error(gap, 'log lines were dropped'));
  return log;
}

function asText(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as Record<string, string>;
  const pairs = Object.entries(fields)
    .filter(([name, value]) => name !== 'account' || value !== 'default')
    .map(([name, value]) => `  ${name}=${/\s/.test(value) ? JSON.stringify(value) : value}`);
  return `${time?.slice(11, 19)} ${level?.toUpperCase().padEnd(5)} ${msg}${pairs.join('')}\n`;
}
