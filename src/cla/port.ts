import type { Head } from '../bundle/bundle.js';

/* Where a convergence-layer adapter meets the bundle agent. */

/** The far end of one link. */
export interface Peer {
  /** The same for each link to this peer. */
  name: string;
  /** The largest encoded bundle that the link carries. */
  maxBundle: number;
  takesFragments: boolean;
  /** Why this peer must not be sent a bundle, if so. */
  objection?: ((head: Head) => string | undefined) | undefined;
  /** What `status` shows of the link. */
  details(): Record<string, string | number | undefined>;
}

export interface Outgoing {
  bytes: Buffer;
  /** The peer has it. A bundle for which this is never called is queued again when the port closes. */
  sent(): void;
}

/** One link's access to the agent. */
export interface Port {
  /** Waits for the next bundle that should leave on this link. */
  next(signal: AbortSignal): Promise<Outgoing>;
  /** Hands over a received bundle. Waits while the store is full; bad input is logged and dropped. */
  receive(bytes: Buffer, signal: AbortSignal): Promise<void>;
  /** Ends the sending side. What had already arrived can still be handed over. */
  close(): void;
}

export interface ClaAgent {
  /** The peer addresses of a contact. Throws ContactError if there is no such contact. */
  addressesOf(contactId: string): readonly string[];
  /** Starts or stops a contact on behalf of its link. */
  setLinked(contactId: string, linked: boolean): void;
  attach(contactId: string, peer: Peer): Port;
}
