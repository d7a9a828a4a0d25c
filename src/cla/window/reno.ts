import { sizeOf, type WindowController, type WindowMessage } from './controller.js';

const SEGMENT = 1460;
/** RFC 5681, 3.1, for a segment of this size. */
const INITIAL = 3 * SEGMENT;
/** A receiver's window would set this bound. Without one, a link that loses nothing would queue without end. */
const LARGEST = 65_535;

/** TCP Reno (RFC 5681), counting bytes as RFC 3465 does. */
export class RenoWindow implements WindowController {
  window = INITIAL;
  #threshold = LARGEST;
  #inFlight = 0;
  #acknowledged = 0;
  /** What was sent before this has been answered by the last reduction. */
  #reducedAt = Number.NEGATIVE_INFINITY;

  init(): void {
    this.window = INITIAL;
    this.#threshold = LARGEST;
    this.#inFlight = this.#acknowledged = 0;
    this.#reducedAt = Number.NEGATIVE_INFINITY;
  }

  interval(): number {
    return 0;
  }

  sent(size: number): void {
    this.#inFlight += size;
  }

  acknowledged({ size, sentAt }: WindowMessage): void {
    this.#inFlight -= size;
    if (sentAt < this.#reducedAt) return;
    if (this.window < this.#threshold) {
      this.#grow(Math.min(size, SEGMENT));
      return;
    }
    this.#acknowledged += size;
    if (this.#acknowledged < this.window) return;
    this.#acknowledged -= this.window;
    this.#grow(SEGMENT);
  }

  discarded(size: number): void {
    this.#inFlight -= size;
  }

  lost(messages: readonly WindowMessage[], now: number): void {
    for (const { sentAt } of messages) this.congested(sentAt, now);
    this.#inFlight -= sizeOf(messages);
  }

  timedOut(messages: readonly WindowMessage[], now: number): void {
    // The threshold is held when the same message times out again.
    for (const { sentAt, resends } of messages) if (!resends) this.congested(sentAt, now);
    this.window = SEGMENT;
  }

  congested(sentAt: number, now: number): void {
    if (sentAt <= this.#reducedAt) return;
    this.#reducedAt = now;
    this.#acknowledged = 0;
    this.#threshold = Math.max(Math.floor(this.#inFlight / 2), 2 * SEGMENT);
    this.window = Math.min(this.window, this.#threshold);
  }

  state(): Record<string, number> {
    return { window: this.window, inFlight: this.#inFlight, threshold: this.#threshold };
  }

  #grow(bytes: number): void {
    this.window = Math.min(LARGEST, this.window + bytes);
  }
}
