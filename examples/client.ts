// A sensor that uses a running daemon: it sends one reading and waits to hear that it arrived.
//   npx tsx examples/client.ts [DIR]
import { connect } from 'bpble';

const node = await connect(process.argv[2]);
try {
  const sent = await node.send('ipn:2.1', '21.5 C', { lifetime: 3_600_000, track: true });
  console.log(`${sent.id} is stored`);
  await sent.delivered({ signal: AbortSignal.timeout(60_000) });
  console.log(`${sent.id} was delivered`);
} finally {
  await node.close();
}
