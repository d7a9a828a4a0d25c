// Buffered: write as fast as you like, and back-pressure holds you to the link's pace. Nothing is skipped.
//   npx tsx examples/buffered.ts DIR DESTINATION COUNT
import { pipeline } from 'node:stream/promises';
import { connect } from 'bpble';

const [dir, destination = 'ipn:2.1', count = '1000'] = process.argv.slice(2);

function* readings(): Generator<string> {
  for (let n = 0; n < Number(count); n++) yield JSON.stringify({ n, takenAt: Date.now() });
}

const node = await connect(dir);
await pipeline(readings(), node.sendBuffered(destination, { buffer: 16_000 }));
await node.close();
