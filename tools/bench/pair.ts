import { connect, type NodeClient } from 'bpble';
import { Lab, type Process } from '../harness.js';

export interface Pair {
  lab: Lab;
  a: NodeClient;
  b: NodeClient;
  daemons: [Process, Process];
}

/** Three processes: the simulator, and two paired daemons, ipn:1 and ipn:2, with a session up. */
export async function withPair<T>(model: string, use: (pair: Pair) => Promise<T>): Promise<T> {
  const lab = new Lab();
  try {
    const { adapters } = await lab.sim(['--model', model]);
    const start = (n: number): Promise<Process> =>
      lab.daemon(`${n}`, ['--id', `ipn:${n + 1}.0`, '--adapter', `${adapters[n]?.adapter}`, '--discover']);
    const daemons = await Promise.all([start(0), start(1)]);
    const [a, b] = [await connect(lab.path('0')), await connect(lab.path('1'))];
    await introduce(a, b);
    await a.ping('ipn:2.0');
    return await use({ lab, a, b, daemons });
  } finally {
    await lab.close();
  }
}

export async function introduce(a: NodeClient, b: NodeClient): Promise<void> {
  await a.trust((await b.status()).fingerprint);
  await b.trust((await a.status()).fingerprint);
}

/** Gives the time at which the bundle was delivered. */
export async function arrival(node: NodeClient, expected: Buffer, endpoint = 'ipn:2.1'): Promise<number> {
  for await (const delivery of node.receive(endpoint, { signal: AbortSignal.timeout(120_000) })) {
    const time = performance.now();
    if (!expected.equals(await delivery.bytes())) break;
    await delivery.confirm();
    return time;
  }
  throw new Error('the payload did not arrive intact');
}

export async function sendMany(node: NodeClient, destination: string, payload: Buffer, count: number): Promise<void> {
  const batch = 250;
  for (let sent = 0; sent < count; sent += batch)
    await Promise.all(Array.from({ length: batch }, () => node.send(destination, payload)));
}

export async function receiveMany(node: NodeClient, endpoint: string, count: number): Promise<void> {
  const confirmations: Promise<void>[] = [];
  for await (const delivery of node.receive(endpoint)) if (confirmations.push(delivery.confirm()) === count) break;
  await Promise.all(confirmations);
}
