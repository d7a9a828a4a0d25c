import { setFlagsFromString } from 'node:v8';
import { InputError } from '../base/errors.js';
import { type Logger, printable } from '../base/log.js';
import { ignore } from '../base/wait.js';
import { parseAddress } from '../ble/address.js';
import { runDaemon } from '../daemon/daemon.js';
import type { ContactOptions, NodeOptions } from '../node/types.js';
import { type ContactFlags, modeOf } from './contact.js';
import { type Common, interruption } from './terminal.js';

interface RunFlags extends Common, ContactFlags, Omit<NodeOptions, 'dir' | 'mode' | 'log'> {
  connect?: string[];
  backend?: 'hci';
  cid?: number;
  verbose?: boolean;
}

async function makeLogger(json: boolean, verbose: boolean): Promise<Logger> {
  if (json) {
    const { pino, destination } = await import('pino');
    const logger = pino({ level: verbose ? 'debug' : 'info', base: null }, destination(2));
    const at =
      (level: keyof Logger) =>
      (message: string): void =>
        logger[level](printable(message));
    return { debug: at('debug'), info: at('info'), warn: at('warn') };
  }
  const at =
    (prefix: string) =>
    (message: string): void => {
      process.stderr.write(`${new Date().toISOString()} ${prefix}${printable(message)}\n`);
    };
  return { debug: verbose ? at('') : ignore, info: at(''), warn: at('warning: ') };
}

export async function run(flags: RunFlags): Promise<void> {
  const {
    json = false,
    verbose = false,
    backend: _,
    raw,
    riot,
    cid,
    listen,
    allow,
    connect = [],
    reaches,
    window,
    ...options
  } = flags;
  // Left alone, V8 lets garbage grow to several times the live heap, which a Pi cannot spare.
  setFlagsFromString('--heap-growing-percent=30');
  setFlagsFromString('--semi-space-growth-factor=1');
  const signal = interruption();
  if (allow && !listen) throw new InputError('BAD_VALUE', '--allow goes with --listen');
  const shared = { reaches, windows: window };
  const contacts: ContactOptions[] = connect.map((address) => ({
    id: parseAddress(address).mac,
    role: 'client',
    address,
    ...shared,
  }));
  if (listen) contacts.unshift({ id: 'listen', role: 'server', address: allow, ...shared });
  const mode = modeOf({ raw, riot });
  const log = await makeLogger(json, verbose);
  await runDaemon({ ...options, psm: options.psm ?? cid, mode, log }, contacts, signal);
}
