import { readFileSync } from 'node:fs';
import { uptime } from 'node:os';
import { syscall } from '../base/libc.js';
import { DTN_EPOCH } from '../bundle/bundle.js';

export type ClockMode = 'auto' | 'trusted' | 'none';

/** The machine's clocks, in milliseconds. */
export interface TimeSource {
  monotonic(): number;
  wall(): number;
  synchronised(): boolean;
  boot(): { id: string; uptime: number };
}

/** What a node keeps in its store to carry its clock across a restart. */
export interface ClockMark {
  now: number;
  boot: string;
  uptime: number;
  dtnTime: number | undefined;
}

const TIME_ERROR = 5;
/** Larger than `struct timex` anywhere. All zeros asks for no change. */
const TIMEX_SPACE = 512;
const ANSWER_KEPT_MS = 1000;
let lastAnswer = { time: Number.NEGATIVE_INFINITY, synchronised: false, uptimeOffset: 0 };
let bootId: string | undefined;

function askKernel(): boolean {
  try {
    return syscall('adjtimex', Buffer.alloc(TIMEX_SPACE)) !== TIME_ERROR;
  } catch {
    return false;
  }
}

/** Asking the kernel for each bundle would cost a tenth of the speed. */
function recently(): typeof lastAnswer {
  const time = performance.now();
  if (time - lastAnswer.time > ANSWER_KEPT_MS)
    lastAnswer = { time, synchronised: askKernel(), uptimeOffset: uptime() * 1000 - time };
  return lastAnswer;
}

export const systemTime: TimeSource = {
  monotonic: () => performance.now(),
  wall: () => Date.now(),
  synchronised: () => recently().synchronised,
  boot() {
    bootId ??= readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
    return { id: bootId, uptime: Math.round(recently().uptimeOffset + performance.now()) };
  },
};

/** The node's own time, which never jumps and runs on across restarts. Lifetimes follow it. */
export class NodeClock {
  readonly #offset: number;

  constructor(
    private readonly mode: ClockMode,
    private readonly source: TimeSource,
    last: ClockMark | undefined,
  ) {
    this.#offset = (last ? last.now + this.#since(last) : 0) - source.monotonic();
  }

  now(): number {
    return Math.round(this.source.monotonic() + this.#offset);
  }

  /** DTN time, if the wall clock can be trusted. */
  dtnTime(): number | undefined {
    const trusted = this.mode === 'trusted' || (this.mode === 'auto' && this.source.synchronised());
    const time = this.source.wall() - DTN_EPOCH;
    return trusted && time > 0 ? time : undefined;
  }

  mark(): ClockMark {
    const { id, uptime } = this.source.boot();
    return { now: this.now(), boot: id, uptime, dtnTime: this.dtnTime() };
  }

  /** The time that has surely passed. Erring low keeps a bundle too long, and never loses one. */
  #since(last: ClockMark): number {
    const { id, uptime } = this.source.boot();
    if (id === last.boot) return Math.max(0, uptime - last.uptime);
    const dtnTime = this.dtnTime();
    return dtnTime !== undefined && last.dtnTime !== undefined ? Math.max(uptime, dtnTime - last.dtnTime) : uptime;
  }
}
