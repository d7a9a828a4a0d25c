// Self-clocked: ten frames a second on the application's own clock, each as large as half of the link's rate allows.
//   npx tsx examples/self-clocked.ts DIR DESTINATION COUNT
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'bpble';

const [dir, destination = 'ipn:2.1', count = '1000'] = process.argv.slice(2);
const FRAMES_A_SECOND = 10;

const node = await connect(dir);
let path = await node.path(destination);
const stop = new AbortController();
const watching = (async (): Promise<void> => {
  for await (path of node.pathChanges(destination, { signal: stop.signal })) {
    console.error(`${path.rate ?? '?'} bytes/s, round trip ${path.roundTrip ?? '?'} ms`);
  }
})().catch((error) => {
  if (!stop.signal.aborted) throw error;
});

for (let n = 0; n < Number(count); await sleep(1000 / FRAMES_A_SECOND)) {
  if (!path.reachable) continue;
  const size = Math.min(50_000, (path.rate ?? 0) / 2 / FRAMES_A_SECOND);
  await node.send(destination, JSON.stringify({ n: n++, takenAt: Date.now() }).padEnd(size), { lifetime: 5000 });
}
stop.abort();
await watching;
await node.close();
