import type { ConnectionParameters } from '../hci/parameters.js';

export const Cid = { Att: 0x0004, Signalling: 0x0005, Smp: 0x0006, FirstDynamic: 0x0040, LastDynamic: 0x007f } as const;

/** What L2CAP and ATT need of the link beneath them. */
export interface Bearer {
  readonly central: boolean;
  /** Aborts, with the cause, when the link drops. */
  readonly closed: AbortSignal;
  /** Sends one PDU; `completed` runs when the controller has finished with it. */
  send(cid: number, payload: Buffer, completed?: () => void): void;
  /** Forgets a channel's PDUs that still wait for the controller. */
  discard(cid: number): void;
  /** Asks the controller for new connection parameters. Only a central may. */
  update(parameters: ConnectionParameters): void;
}
