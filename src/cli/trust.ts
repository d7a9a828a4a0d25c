import { createInterface } from 'node:readline';
import { BpbleError, codeOf } from '../base/errors.js';
import { formatDuration } from '../base/units.js';
import { abortable } from '../base/wait.js';
import { connect } from '../daemon/remote.js';
import type { NodeClient } from '../node/client.js';
import { nodeFolder } from '../node/folder.js';
import { lastNodeId, ownFingerprint } from '../trust/identity.js';
import { type TrustedPeer, TrustList } from '../trust/trust-list.js';
import { type Common, interruption, remark, show, table } from './terminal.js';

const PAIR_TIMEOUT_MS = 120_000;

/** A running daemon is asked: its files may be another user's, and it has sessions to end. */
async function either<T>(
  { dir }: Common,
  running: (node: NodeClient) => Promise<T>,
  stopped: (folder: string) => T | Promise<T>,
): Promise<T> {
  const node = await connect(dir).catch((error: unknown) => {
    if (codeOf(error) !== 'NO_DAEMON') throw error;
  });
  return node ? running(node).finally(() => node.close()) : stopped(nodeFolder(dir));
}

const describe = ({ fingerprint, node }: TrustedPeer): string =>
  `${fingerprint}  ${node ?? '(bound to the first node ID that it presents)'}`;

export async function id(flags: Common): Promise<void> {
  const { id, fingerprint } = await either<{ id: string | undefined; fingerprint: string }>(
    flags,
    (node) => node.status(),
    (folder) => ({ fingerprint: ownFingerprint(folder), id: lastNodeId(folder) }),
  );
  await show(
    flags,
    { id: id ?? null, fingerprint },
    table([
      ['node', id ?? 'not named until it first runs'],
      ['fingerprint', fingerprint],
    ]),
  );
}

export async function trust(flags: Common, fingerprint?: string, nodeId?: string): Promise<void> {
  if (fingerprint === undefined) {
    const peers = await either(
      flags,
      (node) => node.trusted(),
      (folder) => new TrustList(folder).list(),
    );
    return show(flags, peers, peers.length > 0 ? peers.map(describe) : ['no peer is trusted; see `bpble pair`']);
  }
  const peer = await either(
    flags,
    (node) => node.trust(fingerprint, nodeId),
    (folder) => new TrustList(folder).add(fingerprint, nodeId),
  );
  await show(flags, peer, [`trusted ${describe(peer)}`]);
}

export async function untrust(flags: Common, name: string): Promise<void> {
  const peer = await either(
    flags,
    (node) => node.untrust(name),
    (folder) => new TrustList(folder).remove(name),
  );
  await show(flags, peer, [`no longer trusted: ${peer.fingerprint} ${peer.node ?? ''}`.trim()]);
}

async function confirmed(signal: AbortSignal): Promise<boolean> {
  process.stderr.write('Does the other screen show the same two fingerprints? [y/N] ');
  const lines = createInterface({ input: process.stdin, terminal: false });
  try {
    return /^\s*y(es)?\s*$/i.test((await abortable(lines[Symbol.asyncIterator]().next(), signal)).value ?? '');
  } finally {
    lines.close();
    process.stdin.destroy();
  }
}

interface PairFlags extends Common {
  yes?: boolean;
  timeout?: number;
  id?: string;
  adapter?: string;
  backend?: 'hci' | 'bluez';
}

export async function pair(flags: PairFlags): Promise<void> {
  const { timeout = PAIR_TIMEOUT_MS, adapter } = flags;
  const signal = interruption();
  const meet = async (node: NodeClient): Promise<TrustedPeer> => {
    const own = await node.status();
    remark('looking for a node that runs `bpble pair` too');
    const patience = AbortSignal.timeout(timeout);
    const other = await node.findPartner({ signal: AbortSignal.any([signal, patience]) }).catch((error: unknown) => {
      throw patience.aborted
        ? new BpbleError('TIMEOUT', `no other node was pairing in ${formatDuration(timeout)}`)
        : error;
    });
    for (const line of table([
      ['this node', own.fingerprint, own.id],
      ['the other', other.fingerprint, other.node, `at ${other.address}`],
    ]))
      remark(line);
    if (!flags.yes && !(await confirmed(signal))) throw new BpbleError('NOT_CONFIRMED', 'nothing was trusted');
    return node.trust(other.fingerprint, other.node);
  };
  const peer = await either(flags, meet, async (dir) => {
    const node = await (await import('../node/embedded.js')).openNode({
      id: flags.id,
      dir,
      adapter,
      backend: flags.backend,
    });
    return meet(node).finally(() => node.close());
  });
  await show(flags, peer, [`paired with ${peer.node}`]);
}
