// Receives from any of the three senders, and prints how old each reading is.
//   npx tsx examples/receiver.ts DIR ENDPOINT COUNT
import { connect } from 'bpble';

const [dir, endpoint = 'ipn:2.1', count = '1000'] = process.argv.slice(2);

const node = await connect(dir);
let left = Number(count);
for await (const delivery of node.receive(endpoint)) {
  const { n, takenAt } = JSON.parse(String(await delivery.bytes()));
  console.log(`reading ${n}: ${delivery.length} bytes, ${Date.now() - takenAt} ms old`);
  await delivery.confirm();
  if (--left === 0) break;
}
await node.close();
