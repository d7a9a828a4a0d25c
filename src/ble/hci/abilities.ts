import { Writer } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { within } from '../../base/wait.js';
import { HciChannel, hciAddress } from '../adapter.js';
import type { Abilities } from '../radio.js';
import { BluetoothSocket, Protocol, SocketType } from '../socket.js';
import {
  bitMask,
  Event,
  hasBit,
  LeFeature,
  LONGEST_DATA_LENGTH,
  Op,
  PacketType,
  SHORTEST_DATA_LENGTH,
  Status,
} from './codes.js';

/* What a controller's LE features allow. */

const SOL_HCI = 0;
const HCI_FILTER = 2;
const ANSWER_MS = 2000;
/** The HCI versions that brought LE, long packets and the 2M PHY. */
const Version = { Le: 6, DataLength: 8, Phy2M: 9 } as const;

function abilities(longPackets: boolean, phy2M: boolean, sure: boolean): Abilities {
  return { dataLength: longPackets ? LONGEST_DATA_LENGTH : SHORTEST_DATA_LENGTH, megabits: phy2M ? 2 : 1, sure };
}

export function abilitiesOf(features: Buffer): Abilities {
  return abilities(hasBit(features, LeFeature.DataLength), hasBit(features, LeFeature.Phy2M), true);
}

/** Runs a command beside the kernel's own host, and gives what follows a successful status. */
async function ask(index: number, opcode: number): Promise<Buffer> {
  const socket = BluetoothSocket.open(SocketType.Raw, Protocol.Hci);
  try {
    socket.bind(hciAddress(index, HciChannel.Raw));
    const filter = new Writer()
      .le16(1 << PacketType.Event, 0)
      .bytes(bitMask([Event.CommandComplete]))
      .le16(opcode, 0);
    socket.setOption(SOL_HCI, HCI_FILTER, filter.done());
    socket.send(new Writer().u8(PacketType.Command).le16(opcode).u8(0).done());
    await within(
      new Promise<void>((resolve) => socket.watch(true, false, resolve)),
      ANSWER_MS,
      () => new Error('no answer'),
    );
    const event = socket.receive(Buffer.alloc(260));
    if (event?.[6] !== Status.Success) throw new Error('refused');
    return event.subarray(7);
  } finally {
    socket.close();
  }
}

/** Only root may ask for the features; anyone may ask for the version. Undefined if the adapter cannot be asked. */
export async function probeAbilities(index: number): Promise<Abilities | 'no LE' | undefined> {
  const version = (await ask(index, Op.ReadLocalVersion).catch(() => undefined))?.[0];
  if (version === undefined) return undefined;
  if (version < Version.Le) return 'no LE';
  return ask(index, Op.LeReadLocalFeatures).then(abilitiesOf, (error) =>
    codeOf(error) === 'EPERM' ? abilities(version >= Version.DataLength, version >= Version.Phy2M, false) : undefined,
  );
}
