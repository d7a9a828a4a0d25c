import { spawnSync } from 'node:child_process';
import { beforeAll, expect } from 'vitest';

/** Runs a command in the VM before a file's tests. Gives the way to read what it printed for a scenario. */
export function inVm(flags, ...command) {
  let output = '';
  beforeAll(() => {
    const guest = spawnSync('tools/bt-vm', [...flags, '-t', '540', '--', ...command], { encoding: 'utf8' });
    output = guest.stdout + guest.stderr;
  }, 900_000);
  return (scenario) => {
    const line = new RegExp(`^${scenario} (.*)$`, 'm').exec(output)?.[1];
    expect(line, output.slice(-20_000)).toBeDefined();
    return JSON.parse(line);
  };
}
