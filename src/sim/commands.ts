import { Reader, Writer } from '../base/bytes.js';
import { Event, Op, Status } from '../ble/hci/codes.js';
import { type Command, type Commands, demand, Refusal } from './command.js';
import type { Controller } from './controller.js';
import { GAP_COMMANDS } from './gap-commands.js';
import { LINK_COMMANDS } from './link-commands.js';
import { LOCAL_COMMANDS } from './local-commands.js';

const COMMANDS: Commands = {
  ...LOCAL_COMMANDS,
  ...GAP_COMMANDS,
  ...LINK_COMMANDS,
  [Op.ReadLocalCommands]: {
    length: 0,
    run(controller) {
      const mask = Buffer.alloc(64);
      for (const command of Object.values(COMMANDS)) {
        if (!command.bit || !supports(controller, command)) continue;
        const [octet, bit] = command.bit;
        mask[octet] = mask.readUInt8(octet) | (1 << bit);
      }
      return new Writer().bytes(mask);
    },
  },
};

function supports(controller: Controller, command: Command): boolean {
  return command.needs?.(controller.model) ?? true;
}

export function runCommand(controller: Controller, opcode: number, parameters: Buffer): void {
  const command = COMMANDS[opcode];
  let status: number = Status.Success;
  let result: Buffer = Buffer.alloc(command?.returns ?? 0);
  try {
    demand(command && supports(controller, command), Status.UnknownCommand);
    demand(parameters.length === command.length, Status.InvalidParameters);
    result = command.run(controller, new Reader(parameters))?.done() ?? result;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    status = error.status;
  }
  if (command?.pending) controller.event(Event.CommandStatus, new Writer().u8(status, 1).le16(opcode));
  else controller.event(Event.CommandComplete, new Writer().u8(1).le16(opcode).u8(status).bytes(result));
}
