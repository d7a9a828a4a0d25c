import { explainAdapterError, HciChannel, hciAddress, isAdapterUp, setAdapterUp } from '../../adapter.js';
import { BluetoothSocket, Protocol, SOL_SOCKET, SocketType } from '../../socket.js';
import type { HciTransport, OpenTransport, TransportEvents } from './transport.js';

const LARGEST_PACKET = 4096;
const SO_RCVBUFFORCE = 33;
/** The kernel drops what does not fit, so this holds all that peers have credit for while we are busy. */
const RECEIVE_BUFFER = 16 << 20;

/** Takes hciN from the kernel, and on close leaves it up or down as it was found. */
export function userChannelTransport(index: number): OpenTransport {
  return async (events) => {
    let socket: BluetoothSocket | undefined;
    let takenDown = false;
    const giveBack = (): void => {
      socket?.close();
      try {
        if (takenDown) setAdapterUp(index, true);
      } catch {
        // It was unplugged, or bluetoothd has already brought it up.
      }
    };
    try {
      socket = BluetoothSocket.open(SocketType.Raw, Protocol.Hci);
      socket.setOption(SOL_SOCKET, SO_RCVBUFFORCE, Buffer.from(Int32Array.of(RECEIVE_BUFFER).buffer));
      const wasUp = isAdapterUp(index);
      // An adapter that another process has taken counts as up, and refuses this with EBUSY.
      if (wasUp) setAdapterUp(index, false);
      takenDown = wasUp;
      socket.bind(hciAddress(index, HciChannel.User));
    } catch (error) {
      giveBack();
      throw explainAdapterError(index, error);
    }
    return carry(socket, events, giveBack);
  };
}

function carry(socket: BluetoothSocket, events: TransportEvents, release: () => void): HciTransport {
  const scratch = Buffer.alloc(LARGEST_PACKET);
  // HCI flow control bounds this: one command, and as many ACL packets as the controller has buffers.
  const unsent: Buffer[] = [];
  let open = true;

  const guarded = (work: () => void): void => {
    try {
      if (open) work();
    } catch (error) {
      open = false;
      socket.watch(false, false, ready);
      events.failed(error as Error);
    }
  };
  const flush = (): void => {
    while (unsent[0] && socket.send(unsent[0])) unsent.shift();
    socket.watch(true, unsent.length > 0, ready);
  };
  const ready = (): void =>
    guarded(() => {
      while (open) {
        const packet = socket.receive(scratch);
        if (!packet?.length) break;
        events.packet(packet);
      }
      if (open) flush();
    });

  flush();
  return {
    send(packet) {
      unsent.push(packet);
      guarded(flush);
    },
    async close() {
      open = false;
      release();
    },
  };
}
