import { sizeOf, type WindowController, type WindowMessage } from './controller.js';

/** For a peer that gives no sign of what it can take: one message at a time, then a pause, at up to `rate` bytes a second. */
export class PacedWindow implements WindowController {
  readonly window = 1;
  #inFlight = 0;

  constructor(
    private readonly pause: number,
    private readonly rate: number = Number.POSITIVE_INFINITY,
  ) {}

  init(): void {
    this.#inFlight = 0;
  }

  interval(size: number): number {
    return this.pause + (size * 1000) / this.rate;
  }

  sent(size: number): void {
    this.#inFlight += size;
  }

  acknowledged({ size }: WindowMessage): void {
    this.#inFlight -= size;
  }

  discarded(size: number): void {
    this.#inFlight -= size;
  }

  lost(messages: readonly WindowMessage[]): void {
    this.#inFlight -= sizeOf(messages);
  }

  timedOut(): void {}

  congested(): void {}

  state(): Record<string, number> {
    return { window: this.window, inFlight: this.#inFlight };
  }
}
