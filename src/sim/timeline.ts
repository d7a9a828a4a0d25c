import type { Cancel, Clock } from '../base/clock.js';

interface Entry {
  time: number;
  action: () => void;
}

/**
 * Runs actions at exact simulated times, and never ahead of the clock. Timers are far coarser than
 * packets, so each wake-up plays out all that fell due since the last.
 */
export class Timeline {
  /** Latest first. */
  readonly #entries: Entry[] = [];
  #cancelTimer: Cancel | undefined;
  #timerFor: number | undefined;
  #playing = false;
  /** While an action runs, the time it was due. */
  now: number;

  constructor(private readonly clock: Clock) {
    this.now = clock.now();
  }

  at(time: number, action: () => void): Cancel {
    const entry = { time: Math.max(time, this.now), action };
    let index = this.#entries.length;
    while (index > 0 && (this.#entries[index - 1] as Entry).time <= entry.time) index--;
    this.#entries.splice(index, 0, entry);
    this.#arm();
    return () => {
      const position = this.#entries.indexOf(entry);
      if (position >= 0) this.#entries.splice(position, 1);
      this.#arm();
    };
  }

  /** Plays out the past, then applies an outside event, so that it cannot act before it happened. */
  enter(event?: () => void): void {
    if (this.#playing) {
      event?.();
      return;
    }
    this.#playing = true;
    try {
      const present = this.clock.now();
      this.#playUntil(present);
      event?.();
      this.#playUntil(present);
    } finally {
      this.#playing = false;
      this.#arm();
    }
  }

  clear(): void {
    this.#entries.length = 0;
    this.#arm();
  }

  #playUntil(present: number): void {
    for (let next = this.#entries.at(-1); next && next.time <= present; next = this.#entries.at(-1)) {
      this.#entries.pop();
      this.now = next.time;
      next.action();
    }
    this.now = present;
  }

  #arm(): void {
    const due = this.#entries.at(-1)?.time;
    if (this.#playing || due === this.#timerFor) return;
    this.#cancelTimer?.();
    this.#timerFor = due;
    if (due === undefined) return;
    this.#cancelTimer = this.clock.after(Math.max(1, due - this.clock.now()), () => {
      this.#timerFor = undefined;
      this.enter();
    });
  }
}
