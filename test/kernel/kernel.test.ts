import { spawnSync } from 'node:child_process';
import { beforeAll, expect, test } from 'vitest';

let output = '';

beforeAll(() => {
  const guest = spawnSync('tools/bt-vm', ['-t', '240', '--', process.execPath, 'test/kernel/guest.mjs'], {
    encoding: 'utf8',
  });
  output = guest.stdout + guest.stderr;
}, 600_000);

function seen(scenario) {
  const line = new RegExp(`^${scenario} (.*)$`, 'm').exec(output)?.[1];
  expect(line, output).toBeDefined();
  return JSON.parse(line);
}

test('the user channel takes an adapter, keeps others off it, and gives it back', () => {
  expect(seen('adapter')).toEqual({ held: 'ADAPTER_BUSY', missing: 'NO_ADAPTER', upAgain: true });
});

test.for([
  ['as client, with a kernel L2CAP socket on PSM 0x00c1', 'client'],
  ['as server, with a kernel L2CAP socket on PSM 0x00c1', 'server'],
  ['between two of our nodes on PSM 0xabc1', 'raw'],
  ['in a session between two of our nodes', 'session'],
  ["with the kernel's own host running on a simulated controller", 'simulator'],
])('bundles cross both ways %s', ([, scenario]) => {
  expect(seen(scenario)).toEqual({ ours: seen('texts'), theirs: seen('texts') });
});
