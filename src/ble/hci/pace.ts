import type { Cancel, Clock } from '../../base/clock.js';
import { onAbort } from '../../base/wait.js';
import type { Link } from './link.js';
import { parametersFor } from './parameters.js';

/** Nine full packets fit this on the 1M PHY and sixteen on the 2M, with 1% left over. */
export const BUSY_INTERVAL = [22.5, 22.5] as const;
/** Four times as long, so that events stay as full while a link speeds up again. */
const IDLE_INTERVAL = [90, 90] as const;
const IDLE_MS = 10_000;

/** Lengthens the interval of a link that we dialled while nothing crosses it, to spare the batteries and a Pi's Wi-Fi. */
export function relaxWhenIdle(link: Link, clock: Clock): void {
  let lastUse = clock.now();
  let cancel: Cancel | undefined;
  const check = (): void => {
    const left = lastUse + IDLE_MS - clock.now();
    cancel = left > 0 ? clock.after(left, check) : undefined;
    if (!cancel) link.prefer(parametersFor(IDLE_INTERVAL));
  };
  link.onUse = () => {
    lastUse = clock.now();
    if (cancel) return;
    link.prefer(parametersFor(BUSY_INTERVAL));
    check();
  };
  check();
  onAbort(link.closed, () => cancel?.());
}
