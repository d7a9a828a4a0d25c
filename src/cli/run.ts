import type { Command } from 'commander';
import { type Logger, printable } from '../base/log.js';
import { ignore } from '../base/wait.js';
import { runDaemon } from '../daemon/daemon.js';
import { keepHeapSmall } from './heap.js';
import { planOf, type RunFlags } from './plan.js';
import { interruption } from './terminal.js';

async function makeLogger(json: boolean, verbose: boolean): Promise<Logger> {
  let write = (level: keyof Logger, message: string): void => {
    process.stderr.write(`${new Date().toISOString()} ${level === 'warn' ? 'warning: ' : ''}${message}\n`);
  };
  if (json) {
    const { pino, destination } = await import('pino');
    const logger = pino({ level: 'debug', base: null }, destination(2));
    write = (level, message) => logger[level](message);
  }
  const at =
    (level: keyof Logger) =>
    (message: string): void =>
      write(level, printable(message));
  return { debug: verbose ? at('debug') : ignore, info: at('info'), warn: at('warn') };
}

export async function run(flags: RunFlags, command: Command): Promise<void> {
  keepHeapSmall();
  const signal = interruption();
  const { options, contacts, json, verbose, metrics, caution } = await planOf(flags, command);
  const log = await makeLogger(json, verbose);
  if (caution) log.warn(caution);
  await runDaemon({ ...options, log }, contacts, metrics, signal);
}
