import { expect, test, vi } from 'vitest';
import { sleep } from '../../../src/base/wait.js';
import { controllerFor, Flow } from '../../../src/cla/window/flow.js';
import { PacedWindow } from '../../../src/cla/window/paced.js';
import { FakeClock } from '../../sim/world.js';

const { signal } = new AbortController();

/** Sends 1000-byte messages over a link of `rate` bytes a millisecond, with 40 ms of delay. */
async function saturate(controller, rate, count, delay = 40) {
  const clock = new FakeClock();
  const flow = new Flow(controller, clock);
  let [free, longestQueue] = [0, 0];
  const run = async () => {
    for (let n = 0; n < count; n++) {
      await flow.room(signal);
      const message = flow.sent(1000);
      free = Math.max(free, clock.now()) + 1000 / rate;
      longestQueue = Math.max(longestQueue, free - clock.now());
      clock.after(free + delay - clock.now(), () => flow.acknowledged(message));
    }
  };
  await clock.drive(run());
  return { use: (count * 1000) / rate / free, longestQueue, estimate: flow.estimate, elapsed: clock.now() };
}

test.for([100, 177, 1000])('the default controller fills a link of %i kB/s and keeps its queue short', async (rate) => {
  const { use, longestQueue, estimate } = await saturate(controllerFor(), rate, rate * 8);
  expect(use).toBeGreaterThan(0.97);
  expect(longestQueue).toBeLessThan(160);
  expect(estimate.rate / 1000 / rate).toBeCloseTo(1, 1);
});

test('a pause follows the acknowledgement, and counts in the rate', async () => {
  const { elapsed, estimate } = await saturate(new PacedWindow(100), 100, 11);
  expect([elapsed, estimate]).toEqual([1500, { rate: 6667, roundTrip: 50 }]);
});

test('silence is reported as a time-out, and a refusal by its cause', async () => {
  const [clock, controller] = [new FakeClock(), controllerFor('reno')];
  const [timedOut, lost, congested] = ['timedOut', 'lost', 'congested'].map((report) => vi.spyOn(controller, report));
  const flow = new Flow(controller, clock);
  const messages = [flow.sent(5000), flow.sent(5000)];
  const waiting = flow.room(signal);
  await clock.drive(sleep(3500, undefined, clock));
  expect(timedOut).toHaveBeenCalledExactlyOnceWith(messages, 3000);
  congested.mockClear();
  flow.refused(messages.slice(1), 'congested');
  expect([congested.mock.calls.length, lost.mock.calls.length]).toEqual([1, 0]);
  flow.refused(messages.slice(0, 1), 'lost');
  await waiting;
  expect([lost.mock.calls.length, controller.state().inFlight]).toEqual([1, 0]);
});
