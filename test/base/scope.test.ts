import { expect, test } from 'vitest';
import { Scope } from '../../src/base/scope.js';
import { untilAborted } from '../../src/base/wait.js';

test('the first failure stops the other workers, which are awaited', async () => {
  const scope = new Scope();
  const failure = new Error('broken');
  let cleanedUp = false;
  scope.spawn(async (signal) => {
    await untilAborted(signal);
    await new Promise(setImmediate);
    cleanedUp = true;
  });
  scope.spawn(() => Promise.reject(failure));
  expect([await scope.ended(), cleanedUp]).toEqual([failure, true]);
});

test('a scope ends with its parent, and not the reverse', async () => {
  const parent = new Scope();
  const [first, second] = [new Scope(parent.signal), new Scope(parent.signal)];
  await first.close();
  expect(parent.signal.aborted).toBe(false);
  parent.abort('done');
  expect([await second.ended(), await new Scope(parent.signal).ended()]).toEqual(['done', 'done']);
});
