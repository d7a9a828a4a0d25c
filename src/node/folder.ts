import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { InputError } from '../base/errors.js';

/** The folder of a node: the one given, `$BPBLE_DIR`, or `bpble` under the XDG state folder. */
export function nodeFolder(dir?: string): string {
  if (dir && typeof dir !== 'string') throw new InputError('BAD_VALUE', "give the node's folder as a string");
  const { BPBLE_DIR, XDG_STATE_HOME } = process.env;
  return resolve(dir || BPBLE_DIR || join(XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'bpble'));
}
