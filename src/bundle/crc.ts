export const CrcType = { None: 0, Crc16: 1, Crc32c: 2 } as const;
export type CrcType = (typeof CrcType)[keyof typeof CrcType];

/** Both of BPv7's CRCs are reflected, start from all ones and end inverted (RFC 9171, 4.2.1). */
function variant(length: number, polynomial: number): { length: number; ones: number; table: Int32Array } {
  const table = Int32Array.from({ length: 256 }, (_, byte) => {
    let remainder = byte;
    for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? polynomial : 0);
    return remainder;
  });
  return { length, ones: 2 ** (length * 8) - 1, table };
}

const VARIANTS = [variant(0, 0), variant(2, 0x8408), variant(4, 0x82f63b78)] as const;

export function isCrcType(value: unknown): value is CrcType {
  return value === CrcType.None || value === CrcType.Crc16 || value === CrcType.Crc32c;
}

export function crcLength(type: CrcType): number {
  return VARIANTS[type].length;
}

/** A running CRC. That of type None is empty. */
export class Crc {
  #remainder: number;

  constructor(private readonly type: CrcType) {
    this.#remainder = VARIANTS[type].ones | 0;
  }

  update(data: Uint8Array): this {
    if (this.type === CrcType.None) return this;
    const { table } = VARIANTS[this.type];
    let remainder = this.#remainder;
    for (let i = 0; i < data.length; i++) {
      remainder = (remainder >>> 8) ^ (table[(remainder ^ (data[i] as number)) & 0xff] as number);
    }
    this.#remainder = remainder;
    return this;
  }

  digest(): Buffer {
    const { length, ones } = VARIANTS[this.type];
    const digest = Buffer.allocUnsafe(length);
    if (length > 0) digest.writeUIntBE((this.#remainder ^ ones) >>> 0, 0, length);
    return digest;
  }
}
