import type { Scope } from '../base/scope.js';
import { abortable } from '../base/wait.js';
import type { Port } from './port.js';
import type { Flow } from './window/flow.js';

const MOST_UNSENT = 512;

/** Sends each bundle whole, on a link with no acknowledgements: it counts as sent when `send` resolves. A failure ends the scope. */
export async function sendEach(
  port: Port,
  flow: Flow,
  send: (bundle: Buffer) => Promise<void>,
  scope: Scope,
): Promise<void> {
  for (let count = 1; ; count++) {
    await flow.room(scope.signal);
    const { chunks, sent } = await port.next(scope.signal);
    const bytes = Buffer.concat([...chunks()]);
    const message = flow.sent(bytes.length);
    const leaving = send(bytes)
      .then(() => {
        sent();
        flow.acknowledged(message);
      })
      .catch((error: unknown) => scope.abort(error));
    // A window of tiny bundles could be more than a channel queues.
    if (count % MOST_UNSENT === 0) await abortable(leaving, scope.signal);
  }
}
