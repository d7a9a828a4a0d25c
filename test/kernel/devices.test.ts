import { expect, test } from 'vitest';
import { inVm } from './vm.js';

const guest = `${process.execPath} test/kernel/bluez-guest.mjs check rawAndBonded; bash test/kernel/setup-guest.sh`;
const seen = inVm(['-d', '-n', '3'], 'sh', '-c', guest);

test('the two-device check passes', () => {
  const [caller, answerer] = seen('check');
  expect(caller).toEqual({
    code: 0,
    text: expect.stringMatching(/pass +pair.*pass +ping.*pass +goodput.*pass +link break.*All passed/s),
  });
  expect(answerer.code).toBe(0);
});

test('raw mode on bluez carries nothing until the peers are bonded, if that is required', () => {
  expect(seen('bonded')).toEqual({ before: 0, intact: true });
});

test("RIOT's PSM picks hci, and on bluez is refused with both ways out", () => {
  expect(seen('psm')).toEqual({
    code: 'BAD_PSM',
    message: expect.stringMatching(/0x00ff.*--backend hci.*--psm/),
    fallback: 'hci',
  });
});

test('the set-up script can run twice, its unit verifies, and it can be undone', () => {
  expect(seen('setup')).toEqual({
    id: 'ipn:7.0',
    enabled: 'enabled',
    verify: '',
    afterUndo: 'config.toml config.toml',
    afterPurge: '',
  });
});
