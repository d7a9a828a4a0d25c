import { createHash } from 'node:crypto';
import { ByteQueue, EMPTY } from '../base/bytes.js';
import { StoreError } from '../base/errors.js';
import { CHUNK_SIZE, type Payload, payloadOf } from '../bundle/bundle.js';
import type { Database } from './database.js';

/** A payload up to this size sits in its bundle's row. */
const INLINE_LIMIT = 2048;

/** A payload with its place in the store: `inline`, or the chunks of `body`. */
export interface StoredPayload extends Payload {
  body: number | null;
  inline: Buffer | null;
}

export function storedPayload(db: Database, length: number, body: number | null, inline: Buffer | null): StoredPayload {
  if (body === null) return { length, body, inline, read: payloadOf(inline ?? EMPTY).read };
  const read = (offset: number, wanted: number): Buffer => {
    const end = Math.min(length, offset + wanted);
    if (end <= offset) return EMPTY;
    const rows = db.all<{ offset: number; data: Buffer }>(
      `SELECT offset, data FROM chunks WHERE body = @body AND offset < @end
       AND offset >= (SELECT max(offset) FROM chunks WHERE body = @body AND offset <= @offset) ORDER BY offset`,
      { body, offset, end },
    );
    const pieces = rows.map((row) => row.data.subarray(Math.max(0, offset - row.offset), end - row.offset));
    const data = pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
    if (data.length !== end - offset)
      throw new StoreError('BUNDLE_GONE', 'the bundle was deleted while it was being read');
    return data;
  };
  return { length, body, inline, read };
}

export function writeChunk(db: Database, body: number, offset: number, data: Buffer): void {
  db.run('INSERT INTO chunks VALUES (?, ?, ?)', body, offset, data);
}

export function deleteBody(db: Database, body: number): void {
  db.run('DELETE FROM chunks WHERE body = ?', body);
}

export interface Claim {
  /** The bundle's size in all. */
  size?: number;
  /** The peer whose share it counts against. */
  origin?: string | null;
}

/** What a spool needs of the store. */
export interface Space {
  readonly db: Database;
  /** Bytes in spools, which count against the quota. */
  spooled: number;
  newId(): number;
  /** Throws unless a bundle may take `more` bytes now. */
  demandRoom(more: number, claim: Claim): void;
  demandDisk(more: number): void;
}

/** A payload on its way into the store. Always `close` it: that frees it, unless a bundle took it. */
export class Spool {
  readonly #pending = new ByteQueue();
  readonly #hash = createHash('sha256');
  #body: number | null = null;
  #written = 0;
  #rollbacks = 0;
  /** The quota already covers these bytes, so only the disk can refuse them. */
  claimed = false;

  constructor(
    private readonly space: Space,
    private readonly origin: string | null,
  ) {}

  write(data: Buffer): void {
    this.#hash.update(data);
    this.#pending.push(data);
    while (this.#pending.length >= CHUNK_SIZE) this.#flush();
  }

  /** The payload, to be inserted in this same turn of the event loop, and its SHA-256. With `toCopy` it will only be read. */
  finish(toCopy = false): { payload: StoredPayload; digest: Buffer } {
    const inline =
      this.#body === null && (toCopy || this.#pending.length <= INLINE_LIMIT) ? this.#pending.take() : null;
    if (!inline) this.#flush();
    // From here the bundle's own size accounts for these bytes.
    const length = inline?.length ?? this.#release();
    return { payload: storedPayload(this.space.db, length, this.#body, inline), digest: this.#hash.digest() };
  }

  close(): void {
    const { db } = this.space;
    const body = this.#body;
    this.#body = null;
    this.#release();
    try {
      if (body === null || !db.get('SELECT 1 FROM spools WHERE body = ?', body)) return;
      deleteBody(db, body);
      db.run('DELETE FROM spools WHERE body = ?', body);
    } catch (error) {
      // The next start clears it.
      if (!(error instanceof StoreError)) throw error;
    }
  }

  #release(): number {
    const written = this.#written;
    this.space.spooled -= written;
    this.#written = 0;
    return written;
  }

  #flush(): void {
    const { space } = this;
    const data = this.#pending.take(CHUNK_SIZE);
    if (this.claimed) space.demandDisk(data.length);
    else space.demandRoom(data.length, { size: this.#written + data.length, origin: this.origin });
    if (this.#body === null) {
      this.#rollbacks = space.db.rollbacks;
      this.#body = space.newId();
      space.db.run('INSERT INTO spools VALUES (?)', this.#body);
    }
    if (this.#rollbacks !== space.db.rollbacks)
      throw new StoreError('STORE_FAILED', 'a write to the store failed; try again');
    if (data.length > 0) writeChunk(space.db, this.#body, this.#written, data);
    this.#written += data.length;
    space.spooled += data.length;
  }
}
