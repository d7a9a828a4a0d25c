// On request: a reading is taken only when a link can take it, so none grows stale in a queue.
//   npx tsx examples/on-request.ts DIR DESTINATION COUNT
import { connect } from 'bpble';

const [dir, destination = 'ipn:2.1', count = '1000'] = process.argv.slice(2);

const node = await connect(dir);
let n = 0;
await node.sendOnRequest(destination, () =>
  n < Number(count) ? JSON.stringify({ n: n++, takenAt: Date.now() }) : undefined,
);
await node.close();
