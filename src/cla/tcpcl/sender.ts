import { ByteQueue, EMPTY, Writer } from '../../base/bytes.js';
import { nameOf } from '../../base/log.js';
import { ignore, Wakeup } from '../../base/wait.js';
import type { Outgoing, Port } from '../port.js';
import { type Item, type Message, RefuseReason, SegmentFlag, TRANSFER_LENGTH_ITEM } from './messages.js';
import { newsItem, PLACEHOLDER } from './news.js';

/** What a transfer costs the window beyond its data, in headers. */
const TRANSFER_OVERHEAD = 32;
const LASTING_REFUSALS: number[] = [RefuseReason.NotAcceptable, RefuseReason.ExtensionFailure];

type Source = Pick<Outgoing, 'length' | 'chunks' | 'sent' | 'refused'>;

interface Transfer {
  source: Source;
  written: number;
  acknowledged: number;
}

/** The outgoing transfers of a session: pipelined, within a window of unacknowledged bytes. */
export class Sender {
  readonly #transfers = new Map<bigint, Transfer>();
  readonly #progress = new Wakeup();
  #nextId = 0n;
  #inFlight = 0;
  /** Segments of two transfers may not mix (5.2), so bundles and news take turns. */
  #turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly write: (message: Message) => void,
    private readonly segmentMru: number,
    private readonly window: () => number,
  ) {}

  get idle(): boolean {
    return this.#transfers.size === 0;
  }

  async sendBundles(port: Port, signal: AbortSignal): Promise<void> {
    for (;;) {
      // The next bundle is chosen as late as can be, so that an expedited one gets ahead.
      await this.#room(signal);
      await this.#transfer(await port.next(signal), [], signal);
    }
  }

  async sendNews(port: Port, signal: AbortSignal): Promise<void> {
    const placeholder = { length: PLACEHOLDER.length, chunks: () => [PLACEHOLDER], sent: ignore, refused: ignore };
    for (;;) {
      await this.#room(signal);
      await this.#transfer(placeholder, [newsItem(await port.nextNews(signal))], signal);
    }
  }

  /** False if no transfer expects this acknowledgement. */
  acknowledged(id: bigint, flags: number, length: number): boolean {
    const transfer = this.#transfers.get(id);
    if (!transfer || length > transfer.written || length < transfer.acknowledged) return false;
    this.#inFlight -= length - transfer.acknowledged;
    transfer.acknowledged = length;
    if (flags & SegmentFlag.End && length === transfer.source.length) this.#finish(id, transfer).sent();
    this.#progress.notify();
    return true;
  }

  /** False if that transfer was never begun. Each segment in flight may draw its own refusal. */
  refused(id: bigint, reason: number): boolean {
    const transfer = this.#transfers.get(id);
    const source = transfer && this.#finish(id, transfer);
    if (reason === RefuseReason.Completed) source?.sent();
    else source?.refused(`the peer refused it (${nameOf(RefuseReason, reason)})`, LASTING_REFUSALS.includes(reason));
    this.#progress.notify();
    return id < this.#nextId;
  }

  #finish(id: bigint, { source, written, acknowledged }: Transfer): Source {
    this.#transfers.delete(id);
    this.#inFlight -= written - acknowledged + TRANSFER_OVERHEAD;
    return source;
  }

  async #room(signal: AbortSignal): Promise<void> {
    while (this.#inFlight >= this.window()) await this.#progress.wait(signal);
  }

  #transfer(source: Source, items: Item[], signal: AbortSignal): Promise<void> {
    const done = this.#turn.then(() => this.#segments(source, items, signal));
    this.#turn = done.catch(ignore);
    return done;
  }

  async #segments(source: Source, given: Item[], signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const id = this.#nextId++;
    const transfer = { source, written: 0, acknowledged: 0 };
    this.#transfers.set(id, transfer);
    this.#inFlight += TRANSFER_OVERHEAD;
    const size = Math.min(this.segmentMru, Math.ceil(this.window() * 0.75));
    const total = { type: TRANSFER_LENGTH_ITEM, critical: false, value: new Writer().be64(source.length).done() };
    const items = source.length > size ? [...given, total] : given;
    const chunks = source.chunks()[Symbol.iterator]();
    const pending = new ByteQueue();
    for (let first = true; this.#transfers.has(id); first = false) {
      const length = Math.min(size, source.length - transfer.written);
      while (pending.length < length) pending.push(chunks.next().value ?? EMPTY);
      transfer.written += length;
      this.#inFlight += length;
      const last = transfer.written === source.length;
      const flags = (first ? SegmentFlag.Start : 0) | (last ? SegmentFlag.End : 0);
      this.write({ kind: 'Segment', flags, id, items, data: pending.take(length) });
      if (last) return;
      await this.#room(signal);
    }
  }
}
