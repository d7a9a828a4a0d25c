import { FULL_FRAME } from './radio.js';

/* Core, Vol 6, Part B, 2.1 and 4.1.1. Times are in milliseconds. */

const INTER_FRAME_SPACE = 0.15;
/** Access address, header and CRC. The preamble adds a byte for each Mbit/s. */
const PACKET_OVERHEAD = 4 + 2 + 3;
const L2CAP_HEADER = 4;

/** One packet each way, with the gap after each. */
export function exchangeTime(payloadOut: number, payloadBack: number, megabits: number): number {
  const bytes = payloadOut + payloadBack + 2 * (PACKET_OVERHEAD + megabits);
  return (bytes * 8) / megabits / 1000 + 2 * INTER_FRAME_SPACE;
}

/** The bytes a second that full K-frames can carry one way. */
export function physicalLimit(dataLength: number, megabits: number): number {
  let time = 0;
  for (let left = FULL_FRAME + L2CAP_HEADER; left > 0; left -= dataLength) {
    time += exchangeTime(Math.min(left, dataLength), 0, megabits);
  }
  return (FULL_FRAME / time) * 1000;
}
