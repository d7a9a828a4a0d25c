/** What a virtual controller can do. */
export interface Model {
  /** The longest link-layer payload; above 27 means the data length extension. */
  dataLength: number;
  phy2M: boolean;
  /** Whether packets take air time and wait for connection events. */
  timed: boolean;
  buffers: number;
  bufferLength: number;
  maxLinks: number;
  /** LE Read Buffer Size answers 0, and the buffers are reported as the BR/EDR pool. */
  sharedBuffers?: boolean;
  /** It cannot dial while it scans or advertises, nor advertise while it has a link. */
  oneStateAtATime?: boolean;
}

export const MODELS = {
  pi3: { dataLength: 27, phy2M: false, timed: true, buffers: 8, bufferLength: 27, maxLinks: 8 },
  pi4: { dataLength: 251, phy2M: false, timed: true, buffers: 8, bufferLength: 251, maxLinks: 8 },
  nrf52: { dataLength: 251, phy2M: true, timed: true, buffers: 8, bufferLength: 251, maxLinks: 8 },
  // For measuring hosts: packets of real size, and buffers enough that no host waits on a round trip.
  instant: { dataLength: 251, phy2M: true, timed: false, buffers: 64, bufferLength: 251, maxLinks: 8 },
} as const satisfies Record<string, Model>;

export type ModelName = keyof typeof MODELS;
