import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { InputError } from '../base/errors.js';
import { parseAddress } from '../ble/address.js';
import { nodeFolder } from '../node/folder.js';
import type { ContactOptions, NodeOptions } from '../node/types.js';
import { type ContactFlags, modeOf } from './contact.js';
import type { Common } from './terminal.js';

export interface RunFlags extends Common, ContactFlags, Omit<NodeOptions, 'dir' | 'mode' | 'log'> {
  config?: string;
  connect?: string[];
  cid?: number;
  verbose?: boolean;
}

export interface Plan {
  options: NodeOptions;
  contacts: ContactOptions[];
  json: boolean;
  verbose: boolean;
  /** The config file that was read. */
  path: string | undefined;
}

/** The node that these flags describe, over `--config` or the `config.toml` in the node's folder. */
export async function planOf(typed: RunFlags, command: Command): Promise<Plan> {
  const path = typed.config ?? [join(nodeFolder(typed.dir), 'config.toml')].find(existsSync);
  const { flags, contacts } =
    path === undefined
      ? { flags: typed, contacts: [] }
      : (await import('./config.js')).withConfig(path, typed, command);
  const {
    json = false,
    verbose = false,
    config: _,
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
  if (allow && !listen) throw new InputError('BAD_VALUE', '--allow goes with --listen');
  const shared = { reaches, windows: window };
  const own: ContactOptions[] = connect.map((address) => ({
    id: parseAddress(address).mac,
    role: 'client',
    address,
    ...shared,
  }));
  if (listen) own.unshift({ id: 'listen', role: 'server', address: allow, ...shared });
  return {
    options: { ...options, psm: options.psm ?? cid, mode: modeOf({ raw, riot }) },
    contacts: [...own, ...contacts],
    json,
    verbose,
    path,
  };
}
