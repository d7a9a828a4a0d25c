// The Radio contract on the VM's adapters. It is bundled, with `vitest` standing for `./runner.ts`.
import { setTimeout as pass } from 'node:timers/promises';
import { abortable } from '../../src/base/wait.js';
import { BluezRadio } from '../../src/ble/bluez/radio.js';
import { HciRadio } from '../../src/ble/hci/radio.js';
import { userChannelTransport } from '../../src/ble/hci/transport/user-channel.js';
import { radioContract } from '../ble/radio-contract.js';
import { runTests } from './runner.js';

const BACK_ENDS = {
  bluez: (index, options) => BluezRadio.open(index, options),
  hci: (index, options) => HciRadio.open(userChannelTransport(index), options),
};
const [name, first, only] = process.argv.slice(2);

radioContract(
  (body) => async (signal) => {
    const radios = [];
    const radio = async (options) =>
      radios[radios.push(await BACK_ENDS[name](Number(first) + radios.length, options)) - 1];
    try {
      await abortable(body({ signal, pass, radio }), signal);
    } finally {
      await Promise.all(radios.map((each) => each.close()));
    }
  },
  { kernel: name === 'bluez' },
);
console.log(`${name} ${JSON.stringify(await runTests(only))}`);
process.exit();
