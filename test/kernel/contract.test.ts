import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { inVm } from './vm.js';

const BUNDLE = 'node_modules/.cache/radio-contract.mjs';

buildSync({
  entryPoints: ['test/kernel/contract-guest.ts'],
  alias: { vitest: './test/kernel/runner.ts' },
  external: ['@particle/dbus-next', 'serialport'],
  ...{ bundle: true, platform: 'node', format: 'esm', outfile: BUNDLE },
});

const run = (backend) => `${process.execPath} ${BUNDLE} ${backend}`;
const seen = inVm(['-d', '-n', '5'], 'sh', '-c', `${run('bluez')}; kill $(pidof bluetoothd); sleep 2; ${run('hci')}`);

test.for([
  ['bluez', 19],
  ['hci', 21],
])('the %s back end keeps the Radio contract on the real kernel', ([backend, passed]) => {
  expect(seen(backend)).toEqual({ passed, failed: [] });
});
