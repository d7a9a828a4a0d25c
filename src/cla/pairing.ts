import { once } from 'node:events';
import { LinkError, messageOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { ignore, onAbort, sleep } from '../base/wait.js';
import type { Radio, Sighting } from '../ble/radio.js';
import { type Beacon, readAnnouncement, readPsm, sessionAdvertisement, shortId } from './beacon.js';
import type { BleCla } from './ble.js';
import type { SessionWire } from './session-wire.js';
import type { Candidate } from './sessions.js';
import { TermReason } from './tcpcl/messages.js';
import { SessionEnd } from './tcpcl/session.js';

/** The node with the higher short ID gives the other this long to dial. */
const DEFER_MS = 1500;
const RETRY_MS = 500;

export interface PairingParts {
  radio: Radio;
  wire: SessionWire;
  cla: BleCla;
  beacon: Beacon;
  log: Logger;
}

/** Advertises that this node is pairing, until it and another that does so have shown each other their keys. */
export async function findPartner(
  { radio, wire, cla, beacon, log }: PairingParts,
  signal: AbortSignal,
): Promise<Candidate> {
  const { nodeId } = wire.sessions.settings;
  const scope = new Scope(signal);
  const found = once(wire.sessions, 'candidate', { signal: scope.signal });
  found.catch(ignore);
  let dialling = false;
  const dial = async ({ address }: Sighting, psm: number | undefined, ourMove: boolean): Promise<void> => {
    try {
      if (!ourMove) await sleep(DEFER_MS, scope.signal);
      const channel = await radio.connect(address, { psm: psm ?? readPsm, mtu: wire.mtu, signal: scope.signal });
      await wire.carry(channel, undefined, scope.signal);
    } catch (error) {
      log.debug(`pairing with ${address.mac}: ${messageOf(error)}`);
    }
    await sleep(RETRY_MS, scope.signal);
    dialling = false;
  };
  const onlyPairing = {
    dialled: false,
    down: ignore,
    up(): never {
      throw new SessionEnd(TermReason.Busy, 'this node listens only to pair');
    },
  };

  try {
    cla.acceptOthers((channel) => scope.spawn(() => wire.carry(channel, onlyPairing, scope.signal)), scope.signal);
    beacon.set(scope, sessionAdvertisement(nodeId, wire.psm, { pairing: true }));
    onAbort(scope.signal, () => beacon.set(scope, undefined));
    radio.scan((sighting) => {
      const announced = readAnnouncement(sighting);
      if (!announced?.pairing || dialling || scope.signal.aborted) return;
      if (announced.shortId === shortId(nodeId))
        return scope.abort(new LinkError('SAME_ID', `the other node is ${nodeId} too; give each an --id of its own`));
      dialling = true;
      scope.spawn(() => dial(sighting, announced.psm, shortId(nodeId) < (announced.shortId ?? '')));
    }, scope.signal);
    return (await found)[0];
  } catch (error) {
    throw scope.signal.reason ?? error;
  } finally {
    await scope.close();
  }
}
