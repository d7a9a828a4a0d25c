// A collector that is its own node: it listens for peers and prints what they send.
//   npx tsx examples/embedded.ts DIR ADAPTER
import { openNode } from 'bpble';

const [dir, adapter] = process.argv.slice(2);
const node = await openNode({ id: 'ipn:2.0', dir, adapter, mode: 'raw', manageState: true });
await node.addContact({ id: 'sensors', role: 'server' });

const stop = new AbortController();
process.once('SIGINT', () => stop.abort());
try {
  for await (const delivery of node.receive('ipn:2.1', { signal: stop.signal })) {
    console.log(`${delivery.source} says: ${await delivery.bytes()}`);
    await delivery.confirm();
  }
} catch (error) {
  if (!stop.signal.aborted) throw error;
} finally {
  await node.close();
}
