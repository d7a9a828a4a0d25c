import { getEventListeners } from 'node:events';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { every, systemClock } from '../../src/base/clock.js';
import { abortable, Backoff, deferred, sleep, Wakeup, within } from '../../src/base/wait.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test('a timer longer than setTimeout allows fires on time', () => {
  const fired = vi.fn();
  systemClock.after(2 ** 32, fired);
  vi.advanceTimersByTime(2 ** 32 - 1);
  expect(fired).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(fired).toHaveBeenCalledOnce();
});

test('a repeating timer can cancel itself', () => {
  let ticks = 0;
  const cancel = every(systemClock, 10, () => ++ticks === 3 && cancel());
  vi.advanceTimersByTime(100);
  expect(ticks).toBe(3);
});

test('a wait that takes too long rejects', async () => {
  const waiting = within(deferred().promise, 10, () => new Error('late'));
  vi.advanceTimersByTime(10);
  await expect(waiting).rejects.toThrow('late');
});

test('waits that end leave no timer and no listener', async () => {
  const { signal } = new AbortController();
  const wakeup = new Wakeup();
  const waits = [abortable(Promise.resolve(), signal), within(Promise.resolve(), 10, Error), wakeup.wait(signal, 10)];
  wakeup.notify();
  await Promise.all(waits);
  expect([vi.getTimerCount(), getEventListeners(signal, 'abort')]).toEqual([0, []]);
});

test('an abort ends each wait with its reason', async () => {
  const stop = new AbortController();
  const waits = Promise.allSettled([sleep(10, stop.signal), new Wakeup().wait(stop.signal, 10)]);
  stop.abort('enough');
  expect(await waits).toMatchObject([{ reason: 'enough' }, { reason: 'enough' }]);
  expect(vi.getTimerCount()).toBe(0);
});

test('back-off doubles to its ceiling, with jitter, and starts again on reset', () => {
  const backoff = new Backoff(100, 500);
  const shares = [100, 200, 400, 500, 500].map((ceiling) => backoff.next() / ceiling);
  expect(shares.filter((share) => share < 0.5 || share > 1)).toEqual([]);
  expect(new Set(shares).size).toBeGreaterThan(1);
  backoff.reset();
  expect(backoff.next()).toBeLessThanOrEqual(100);
});
