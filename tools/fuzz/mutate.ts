const EDGES = [0, 1, 2, 0x17, 0x18, 0x19, 0x1a, 0x1b, 0x40, 0x5b, 0x7f, 0x80, 0x9b, 0x9f, 0xfe, 0xff];
const LONGEST = 4096;

export type Random = () => number;

function pick<T>(random: Random, items: readonly T[]): T {
  return items[Math.floor(random() * items.length)] as T;
}

/** One of the seeds, after a few edits of the kinds that break parsers. */
export function mutated(random: Random, seeds: readonly Buffer[]): Buffer {
  const below = (limit: number): number => Math.floor(random() * limit);
  let bytes = Buffer.from(pick(random, seeds));
  for (let edits = 1 + below(4) * below(2); edits > 0; edits--) {
    const at = below(bytes.length + 1);
    const replace = (length: number, inserted: Buffer): void => {
      bytes = Buffer.concat([bytes.subarray(0, at), inserted, bytes.subarray(at + length)]).subarray(0, LONGEST);
    };
    const donor = pick(random, seeds);
    const from = below(donor.length);
    pick(random, [
      () => replace(1, Buffer.of((bytes[at] ?? 0) ^ (1 << below(8)))),
      () => replace(1, Buffer.of(below(256))),
      () => replace(1, Buffer.of(pick(random, EDGES))),
      () => replace(1, Buffer.of((bytes[at] ?? 0) + pick(random, [1, -1]))),
      () => replace(below(9), Buffer.alloc(below(9), pick(random, EDGES))),
      () => replace(below(2) * below(32), donor.subarray(from, from + below(64))),
      () => replace(0, Buffer.alloc(below(4) * below(100), bytes[at] ?? 0)),
      () => replace(LONGEST, Buffer.alloc(0)),
    ])();
  }
  return bytes;
}
