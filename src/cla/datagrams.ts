import type { Scope } from '../base/scope.js';
import type { Port } from './port.js';
import type { Flow } from './window/flow.js';

/** Sends each bundle whole, on a link with no acknowledgements: it counts as sent when `send` resolves. A failure ends the scope. */
export async function sendEach(
  port: Port,
  flow: Flow,
  send: (bundle: Buffer) => Promise<void>,
  scope: Scope,
): Promise<void> {
  for (;;) {
    await flow.room(scope.signal);
    const { chunks, sent } = await port.next(scope.signal);
    const bytes = Buffer.concat([...chunks()]);
    const message = flow.sent(bytes.length);
    send(bytes)
      .then(() => {
        sent();
        flow.acknowledged(message);
      })
      .catch((error: unknown) => scope.abort(error));
  }
}
