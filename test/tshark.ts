import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { scratch } from './agent/rig.js';

export const hasTshark = spawnSync('tshark', ['--version']).status === 0;

/** Gives the way to count the packets of a capture that match a display filter. */
export const counter =
  (file, options = []) =>
  (filter) =>
    execFileSync('tshark', [...options, '-2', '-r', file, '-Y', filter], { encoding: 'utf8', stdio: 'pipe' })
      .split('\n')
      .filter(Boolean).length;

/** Wraps packets as UDP (`-u`) or TCP (`-T`) on the DTN port. */
export function dissect(packets, transport) {
  const file = join(scratch(), 'wrapped.pcapng');
  const dump = packets.map(
    ({ bytes, back }) => `${back ? 'O' : 'I'}\n000000 ${bytes.toString('hex').replace(/../g, '$& ')}\n`,
  );
  execFileSync('text2pcap', ['-D', transport, '40000,4556', '-', file], { input: dump.join(''), stdio: 'pipe' });
  return counter(file);
}
