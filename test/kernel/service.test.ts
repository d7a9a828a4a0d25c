import { expect, test } from 'vitest';
import { inVm } from './vm.js';

const seen = inVm(['-n', '1'], 'bash', 'test/kernel/service-guest.sh', process.execPath);

test('the hardened service runs under systemd on the bluez back end, with the ID of the first set-up', () => {
  expect(seen('status')).toMatchObject({ id: 'ipn:7.0', backend: 'bluez', address: '00:AA:01:00:00:00' });
});

test('the unit verifies, and the set-up can be undone', () => {
  expect(seen('setup')).toEqual({
    enabled: 'enabled',
    verify: '',
    afterUndo: 'config.toml config.toml identity.crt identity.key store.db',
    afterPurge: '',
  });
});
