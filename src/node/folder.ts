import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** The folder of a node: the one given, `$BPBLE_DIR`, or `bpble` under the XDG state folder. */
export function nodeFolder(dir?: string): string {
  const { BPBLE_DIR, XDG_STATE_HOME } = process.env;
  return resolve(dir || BPBLE_DIR || join(XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'bpble'));
}
