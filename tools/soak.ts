import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { connect, type NodeClient } from 'bpble';
import { codeOf } from '../src/base/errors.js';
import { seededRandom } from '../src/base/random.js';
import { parseDuration } from '../src/base/units.js';
import { median } from './bench/figure.js';
import { introduce } from './bench/pair.js';
import { Lab, type Process, until } from './harness.js';

/*
 * `npm run soak -- [--time 30m] [--seed N]`: five paired daemons in a ring send to each other at random, while links
 * drop, neighbours go out of range, and all but the first are killed and restarted. The first shows memory over time.
 */

const NODES = 5;
const SEND_MS = 250;
const UPSET_MS = 10_000;
const DRAIN_MS = 180_000;
/** The last third's median resident memory, over the middle third's. */
const MOST_GROWTH = 1.1;

const { values } = parseArgs({
  options: { time: { type: 'string', default: '30m' }, seed: { type: 'string', default: '1' } },
});
const random = seededRandom(Number(values.seed));
const below = (limit: number): number => Math.floor(random() * limit);
const lab = new Lab();
const { sim, adapters } = await lab.sim([
  '--adapters',
  `${NODES}`,
  '--loss',
  '0.01',
  '--drop-every',
  '45s',
  '--seed',
  values.seed,
]);
const tell = (verb: string, a: number, b: number): boolean =>
  sim.child.stdin.write(`${verb} ${a % NODES} ${b % NODES}\n`);

const payloadOf = (name: string): string => `${name} `.padEnd(Number(name.split(':')[1]), name);
const accepted = new Set<string>();
/** How often each bundle was delivered. */
const delivered = new Map<string, number>();
const tally = { kills: 0, cuts: 0, corrupt: 0 };

interface Member {
  daemon: Process;
  client: NodeClient;
  /** A delivery that is cut off before it is confirmed rightly comes again, so the application stops first. */
  stopReading(): Promise<void>;
}

async function boot(n: number): Promise<Member> {
  const daemon = await lab.daemon(`${n}`, [
    '--id',
    `ipn:${n + 1}.0`,
    '--adapter',
    `${adapters[n]?.adapter}`,
    '--discover',
  ]);
  const client = await connect(lab.path(`${n}`));
  const stop = new AbortController();
  const reading = (async (): Promise<void> => {
    for await (const delivery of client.receive(`ipn:${n + 1}.1`, { signal: stop.signal })) {
      const text = String(await delivery.bytes());
      const [name = ''] = text.split(' ', 1);
      if (text !== payloadOf(name)) tally.corrupt++;
      delivered.set(name, (delivered.get(name) ?? 0) + 1);
      await delivery.confirm();
    }
  })().catch((error) => stop.signal.aborted || Promise.reject(error));
  const stopReading = async (): Promise<void> => {
    stop.abort();
    await reading;
  };
  return { daemon, client, stopReading };
}

for (let n = 0; n < NODES; n++) tell('cut', n, n + 2);
const members = await Promise.all(Array.from({ length: NODES }, (_, n) => boot(n)));
const member = (n: number): Member => members[n % NODES] as Member;
for (let n = 0; n < NODES; n++) await introduce(member(n).client, member(n + 1).client);

const end = performance.now() + parseDuration(values.time);
const memory: number[] = [];

async function traffic(): Promise<void> {
  for (let count = 0; performance.now() < end; await sleep(SEND_MS)) {
    const from = below(NODES);
    const name = `${count++}:${random() < 0.02 ? 20_000 + below(80_000) : 20 + below(500)}`;
    await member(from)
      .client.send(`ipn:${((from + 1 + below(NODES - 1)) % NODES) + 1}.1`, payloadOf(name))
      .then(
        () => accepted.add(name),
        (error) => codeOf(error) === 'DAEMON_GONE' || Promise.reject(error),
      );
  }
}

async function upsets(): Promise<void> {
  for (; performance.now() < end; await sleep(UPSET_MS / 2)) {
    const n = 1 + below(NODES - 1);
    memory.push(member(0).daemon.memory('VmRSS') / 1e6);
    if (random() < 0.5) {
      tally.cuts++;
      tell('cut', n, n + 1);
      await sleep(UPSET_MS / 2);
      tell('join', n, n + 1);
    } else {
      tally.kills++;
      await member(n).stopReading();
      await member(n).daemon.kill('SIGKILL');
      await sleep(UPSET_MS / 2);
      members[n] = await boot(n);
    }
  }
}

try {
  await Promise.all([traffic(), upsets()]);
  const held = async (): Promise<number> =>
    (await Promise.all(members.map(({ client }) => client.status()))).reduce((sum, { stored }) => sum + stored, 0);
  await until(async () => (await held()) === 0, DRAIN_MS).catch(() => undefined);
  const third = Math.ceil(memory.length / 3);
  const megabytes = [0, 1, 2].map((part) => Math.round(median(memory.slice(part * third, (part + 1) * third))));
  const faults = {
    lost: [...accepted].filter((name) => !delivered.has(name)).length,
    repeated: [...delivered.values()].filter((count) => count > 1).length,
    corrupt: tally.corrupt,
    held: await held(),
  };
  console.log({ accepted: accepted.size, ...tally, ...faults, megabytes });
  if (faults.held > 0)
    for (const { client } of members) for await (const bundle of client.bundles()) console.log(bundle);
  if (Object.values(faults).some(Boolean) || !((megabytes[2] as number) <= (megabytes[1] as number) * MOST_GROWTH))
    process.exitCode = 1;
  await Promise.all(members.map(({ stopReading }) => stopReading()));
} finally {
  await lab.close();
}
